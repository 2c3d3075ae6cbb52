// A real WildFly with only the subsystems that a WAR needs, and no management port. The node's folder is its base.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { onTestFailed } from 'vitest';
import { isRoot, until } from './cluster.js';
import { Daemon } from './daemon.js';
import { homeOf } from './distributions.js';
import { writeTree } from './files.js';
import { urlOf } from './servers.js';

const EXTENSIONS = [
  ...['deployment-scanner', 'ee', 'logging', 'naming'].map((name) => `org.jboss.as.${name}`),
  ...['io', 'undertow'].map((name) => `org.wildfly.extension.${name}`),
];

/** `scanner` is attributes of the deployment scanner. */
export function configureWildfly(node, scanner = 'scan-interval="200"') {
  const { hostname, port } = new URL(urlOf(node, '/'));
  writeTree(node.home, {
    'configuration/logging.properties': 'logger.level=INFO\n',
    'configuration/standalone.xml': `<server xmlns="urn:jboss:domain:community:20.0">
      <extensions>${EXTENSIONS.map((name) => `<extension module="${name}"/>`).join('')}</extensions>
      <profile>
        <subsystem xmlns="urn:jboss:domain:logging:8.0">
          <console-handler name="out"/>
          <file-handler name="file"><file relative-to="jboss.server.log.dir" path="server.log"/></file-handler>
          <root-logger><level name="INFO"/><handlers><handler name="out"/><handler name="file"/></handlers></root-logger>
        </subsystem>
        <subsystem xmlns="urn:jboss:domain:deployment-scanner:2.0">
          <deployment-scanner path="webapps" relative-to="jboss.server.base.dir" ${scanner}/>
        </subsystem>
        <subsystem xmlns="urn:jboss:domain:ee:6.0"/>
        <subsystem xmlns="urn:jboss:domain:naming:2.0"/>
        <subsystem xmlns="urn:jboss:domain:io:4.0" default-worker="default"><worker name="default"/></subsystem>
        <subsystem xmlns="urn:jboss:domain:undertow:community:14.0">
          <byte-buffer-pool name="default"/>
          <buffer-cache name="default"/>
          <server name="default-server">
            <http-listener name="default" socket-binding="http"/>
            <host name="default-host"/>
          </server>
          <servlet-container name="default"><jsp-config/></servlet-container>
        </subsystem>
      </profile>
      <interfaces><interface name="public"><inet-address value="${hostname}"/></interface></interfaces>
      <socket-binding-group name="sockets" default-interface="public">
        <socket-binding name="http" port="${port}"/>
      </socket-binding-group>
    </server>`,
  });
}

/** Under root, WildFly runs as another user than the agent, as it does on a server. */
export const OWNER = isRoot ? { owner: 'nobody' } : {};

/** The cache may lie where that user cannot read. */
function lend(node) {
  const home = join(node.cluster.root, 'wildfly');
  fs.chmodSync(node.cluster.root, 0o755);
  fs.mkdirSync(home);
  const parts = ['modules', 'jboss-modules.jar'].map((name) => join(homeOf('wildfly'), name));
  const sameDisk = fs.statSync(home).dev === fs.statSync(parts[0]).dev;
  execFileSync('cp', [sameDisk ? '-al' : '-a', ...parts, home]);
  execFileSync('chown', ['-R', '65534:65534', join(node.home, 'configuration')]);
  for (const path of [node.home, node.dir]) fs.chownSync(path, 65534, 65534);
  return home;
}

export function startWildfly(node) {
  configureWildfly(node);
  const home = isRoot ? lend(node) : homeOf('wildfly');
  const [command, ...args] = [
    ...(isRoot ? ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'] : []),
    ...['java', '-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-XX:-UsePerfData', '-Xmx256m'],
    ...['-Duser.language=en', '-Djava.net.preferIPv4Stack=true', '-Djboss.qualified.host.name=localhost'],
    `-Dlogging.configuration=file:${node.home}/configuration/logging.properties`,
    ...['-jar', `${home}/jboss-modules.jar`, '-mp', `${home}/modules`, 'org.jboss.as.standalone'],
    ...[`-Djboss.home.dir=${home}`, `-Djboss.server.base.dir=${node.home}`],
  ];
  const server = new Daemon(command, args, () => /WFLYSRV002[56]/.test(server.output), { cwd: node.home });
  node.cluster.cleanups.push(() => server.stop('SIGKILL'));
  onTestFailed(() =>
    console.error(`--- ${node.name}'s WildFly\n${server.output.replace(/^\tat .*\n/gm, '').slice(-6000)}`),
  );
  return server.start();
}

const LISTENER = `import jakarta.servlet.*; import java.io.File;
  public class Slow implements ServletContextListener {
    public void contextInitialized(ServletContextEvent event) {
      try {
        for (; new File("hold").exists(); Thread.sleep(20)) new File("holding").createNewFile();
      } catch (Exception error) { throw new RuntimeException(error); }
    }
  }`;

/** The files of an app that does not finish starting during `hold`. WildFly's own compiler builds it. */
export function slowApp(cluster, node) {
  const jarIn = (module) => {
    const folder = join(homeOf('wildfly'), 'modules/system/layers/base', module, 'main');
    return join(
      folder,
      fs.readdirSync(folder).find((name) => name.endsWith('.jar')),
    );
  };
  const cwd = cluster.build({ 'Slow.java': LISTENER });
  const compiler = ['-XX:TieredStopAtLevel=1', '-jar', jarIn('org/eclipse/jdt/ecj'), '-17', '-proc:none'];
  execFileSync('java', [...compiler, '-cp', jarIn('jakarta/servlet/api'), 'Slow.java'], { cwd });
  const [hold, holding] = ['hold', 'holding'].map((name) => join(node.home, name));
  return {
    files: {
      'WEB-INF/classes/Slow.class': fs.readFileSync(join(cwd, 'Slow.class')),
      'WEB-INF/web.xml': '<web-app><listener><listener-class>Slow</listener-class></listener></web-app>',
    },
    /** Runs `meanwhile` once `begin` has got WildFly stuck in such an app. */
    async hold(begin, meanwhile) {
      fs.writeFileSync(hold, '');
      fs.rmSync(holding, { force: true });
      const begun = begin();
      try {
        await until(() => fs.existsSync(holding));
        return await meanwhile();
      } finally {
        fs.rmSync(hold);
        await begun;
      }
    },
  };
}
