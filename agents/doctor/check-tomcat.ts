import { join } from 'node:path';
import type { Config } from '../config/check-config.js';
import { TomcatFinder, type Installation } from '../profiles/tomcat/installation.js';
import { propertiesIn, serverXmlIn, type Host } from '../profiles/tomcat/server-xml.js';
import { appsIn } from '../profiles/tomcat/webapps.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, note, problem } = findingsOf('server');

/** The loggers that say how a deployment went. */
const LOGGERS = ['org.apache.catalina.startup.HostConfig', 'org.apache.catalina.core.StandardContext'];

/** Java's patterns are near enough to JavaScript's. One that is not is passed over. */
function ignoredAmong(names: readonly string[], pattern: string): string | undefined {
  try {
    const whole = new RegExp(`^(?:${pattern})$`);
    return names.find((name) => whole.test(name));
  } catch {
    return undefined;
  }
}

function* checkHost({ dir, hooks }: Config, host: Host, file: string): Generator<Finding> {
  const where = `on <Host name="${host.name}"> in ${file}`;
  const restarts = (hooks.afterApply?.length ?? 0) > 0;
  const unless = ', or restart Tomcat in hooks.afterApply';
  const deaf = restarts ? note : problem;
  if (host.autoDeploy === false)
    yield deaf('Tomcat does not deploy changes while it runs', `set autoDeploy="true" ${where}${unless}`);
  else if (host.scanSeconds <= 0)
    yield deaf(
      'Tomcat never scans for changes',
      `set backgroundProcessorDelay="10" on <Engine> in ${file}${unless}`,
    );
  else if (host.autoDeploy) yield ok(`Tomcat scans ${dir} every ${host.scanSeconds} s`);
  else
    yield note(
      "Tomcat's autoDeploy depends on a property that is not known here",
      `see that it is true ${where}`,
    );
  if (host.autoDeploy === false && host.deployOnStartup === false)
    yield problem('Tomcat deploys nothing at its start either', `set deployOnStartup="true" ${where}`);
  const ignored = host.deployIgnore ? ignoredAmong(appsIn(dir), host.deployIgnore) : undefined;
  if (ignored !== undefined) yield note(`Tomcat does not deploy ${ignored}`, `change deployIgnore ${where}`);
}

function* checkLog(
  { serverLog }: Config,
  { base }: Installation,
  logs: readonly string[],
): Generator<Finding> {
  if (logs[0] === undefined) {
    yield serverLog === undefined
      ? note(
          `no log of Tomcat's can be read in ${join(base, 'logs')}, so a release may stay unchecked`,
          'set "serverLog" to catalina.out or its directory, and let the agent\'s user read it',
        )
      : problem(
          `serverLog: no log of Tomcat's can be read at ${serverLog}`,
          "name catalina.out or its directory, and let the agent's user read it",
        );
    return;
  }
  const file = join(base, 'conf', 'logging.properties');
  const properties = propertiesIn(file);
  const keyFor = (logger: string): string =>
    properties.has(`${logger}.level`) || logger === ''
      ? `${logger}.level`
      : keyFor(logger.replace(/\.?[^.]*$/, ''));
  const quiet = LOGGERS.find((logger) =>
    /^(?:WARNING|SEVERE|OFF)$/.test(properties.get(keyFor(logger)) ?? ''),
  );
  yield quiet === undefined
    ? ok(`Tomcat's verdict on a release is read from ${logs[0]}`)
    : note(
        `Tomcat does not log its deployments, because of ${keyFor(quiet)}, so a release may stay unchecked`,
        `set ${LOGGERS.map((logger) => `${logger}.level = INFO`).join(' and ')} in ${file}`,
      );
}

export function* checkTomcat(config: Config): Generator<Finding> {
  const { dir, fileOwner, serverLog, healthCheck } = config;
  const finder = new TomcatFinder({ directory: dir, owner: fileOwner, serverLog });
  const installation = finder.find();
  const file = serverXmlIn(installation.base);
  if (installation.host) yield* checkHost(config, installation.host, file);
  else if (installation.host === null)
    yield problem(
      `no <Host> in ${file} deploys from ${dir}`,
      'set its appBase to that, or set "dir" to its appBase',
    );
  else
    yield note(
      `${file} cannot be read, and no running Tomcat is seen to deploy from ${dir}, so its settings were not checked`,
      'run doctor while Tomcat runs, as a user who may read its server.xml; or see that its <Host> has autoDeploy="true"',
    );
  if (healthCheck) yield* checkLog(config, installation, finder.logs());
  else
    yield note(
      'with no health check, deploy does not wait for Tomcat to start a release',
      'set "healthCheck"',
    );
}
