// Debian's Tomcat 10 and Apache's Tomcat 11, each run from a node's own folder, on that node's loopback address.
import fs from 'node:fs';
import { join } from 'node:path';
import { onTestFailed } from 'vitest';
import { Daemon } from './daemon.js';
import { homeOf } from './distributions.js';
import { writeTree } from './files.js';
import { requirePackage, served, urlOf } from './servers.js';

const DEBIAN = '/usr/share/tomcat10';
/** A quick start matters more here than a quick server. */
const JVM = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-XX:-UsePerfData', '-Xmx256m'];

function installationOf(version) {
  if (version === 11) return { home: homeOf('tomcat11'), conf: join(homeOf('tomcat11'), 'conf') };
  requirePackage('tomcat10', `${DEBIAN}/bin/bootstrap.jar`);
  return { home: DEBIAN, conf: `${DEBIAN}/etc` };
}

/**
 * It scans every second, and logs as its distribution does. `host` are attributes of its Host, and `properties`
 * Java's system properties. Without `logs` it writes only to a pipe.
 */
export function startTomcat(node, { version = 10, host = '', logs = true, properties = {} } = {}) {
  const { home, conf } = installationOf(version);
  const base = join(node.home, 'tomcat');
  writeTree(base, {
    'temp/': null,
    'conf/server.xml': `<Server port="-1"><Service name="Catalina">
      <Connector address="${node.host}" port="${new URL(urlOf(node, '/')).port}"/>
      <Engine name="Catalina" defaultHost="localhost" backgroundProcessorDelay="1">
        <Host name="localhost" appBase="${node.dir}" ${host}/>
      </Engine>
    </Service></Server>`,
  });
  for (const name of ['catalina.properties', 'context.xml', 'logging.properties', 'web.xml'])
    fs.copyFileSync(join(conf, name), join(base, 'conf', name));
  // Looking for tag libraries in Tomcat's own jars takes seconds for each app.
  fs.appendFileSync(
    join(base, 'conf/catalina.properties'),
    '\ntomcat.util.scan.StandardJarScanFilter.jarsToSkip=*.jar\n',
  );
  const all = {
    'user.language': 'en',
    'catalina.home': home,
    'catalina.base': base,
    'java.io.tmpdir': `${base}/temp`,
    ...(logs && {
      'java.util.logging.config.file': `${base}/conf/logging.properties`,
      'java.util.logging.manager': 'org.apache.juli.ClassLoaderLogManager',
    }),
    ...properties,
  };
  const args = [
    ...JVM,
    ...Object.entries(all).map(([name, value]) => `-D${name}=${value}`),
    ...['-cp', `${home}/bin/bootstrap.jar:${home}/bin/tomcat-juli.jar`],
    ...['org.apache.catalina.startup.Bootstrap', 'start'],
  ];
  const server = new Daemon('java', args, () => served(node, '/').then(() => true), { cwd: node.home });
  node.cluster.cleanups.push(() => server.stop());
  onTestFailed(() => console.error(`--- ${node.name}'s Tomcat\n${server.output.slice(-4000)}`));
  return server.start();
}

/** The files of an app in which a request for `private` opens a session, with no page to compile. */
export const APP_WITH_SESSIONS = {
  'WEB-INF/web.xml': `<web-app>
    <security-constraint>
      <web-resource-collection><url-pattern>/private</url-pattern></web-resource-collection>
      <auth-constraint><role-name>user</role-name></auth-constraint>
    </security-constraint>
    <login-config><auth-method>FORM</auth-method><form-login-config>
      <form-login-page>/index.html</form-login-page><form-error-page>/index.html</form-error-page>
    </form-login-config></login-config>
    <security-role><role-name>user</role-name></security-role>
  </web-app>`,
};
