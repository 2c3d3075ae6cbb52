import { accessSync, constants, readdirSync } from 'node:fs';
import { join } from 'node:path';
import type { Config } from '../config/check-config.js';
import { attempt } from '../profiles/java-processes.js';
import { look } from '../profiles/profile.js';
import { AppSettings, descriptorsOf, fixedContexts, stemOf, unfix } from '../profiles/tomcat/app-settings.js';
import { TomcatFinder, type Installation } from '../profiles/tomcat/installation.js';
import { propertiesIn, serverXmlIn, type Host } from '../profiles/tomcat/server-xml.js';
import { appsIn, trackerOf } from '../profiles/tomcat/webapps.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, note, problem } = findingsOf('server');

/** The least time that Tomcat is given. */
const LEAST_WAIT_MS = 30_000;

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
  const unless = restarts
    ? ', unless your hooks.afterApply restarts Tomcat'
    : ', or restart Tomcat in hooks.afterApply';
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

/** The settings with which Tomcat goes on serving an old version. */
function* checkApps({ dir, hooks, healthCheck }: Config, installation: Installation): Generator<Finding> {
  const stale = (hooks.afterApply?.length ?? 0) > 0 ? note : problem;
  for (const fixed of fixedContexts(installation, dir)) {
    if (fixed.source === undefined) continue;
    // Such a Context serves the changed pages of a directory.
    const isPlain = appsIn(dir).includes(fixed.source);
    yield (isPlain ? note : stale)(
      `Tomcat loads ${fixed.source} for ${fixed.label} only when it starts`,
      unfix(fixed),
    );
  }
  const patienceMs = Math.max(LEAST_WAIT_MS, healthCheck?.timeout ?? 0);
  for (const name of appsIn(dir)) {
    const isPlain = name === stemOf(name);
    if (isPlain && trackerOf(dir, name)) continue;
    const settings = new AppSettings(installation, dir, name);
    const why =
      settings.whyHidden ??
      settings.whyOldDescriptor ??
      (isPlain ? settings.whyStale(true, patienceMs) : undefined);
    const at = why?.lastIndexOf('; ') ?? 0;
    if (why) yield (settings.whyHidden ? problem : note)(why.slice(0, at), why.slice(at + 2));
  }
}

function* checkDescriptors({ dir }: Config, installation: Installation): Generator<Finding> {
  const conf = descriptorsOf(installation);
  const may = (path: string, mode: number) => attempt(() => (accessSync(path, mode), true));
  const apps = new Set(appsIn(dir).map((name) => `${stemOf(name)}.xml`));
  const names = attempt(() => readdirSync(conf))?.filter((name) => apps.has(name));
  const unread = names ? names.find((name) => !may(join(conf, name), constants.R_OK)) : look(conf, '') && '';
  if (unread !== undefined)
    yield problem(
      `the agent cannot read ${join(conf, unread)}, so it has no copy of a descriptor that Tomcat deletes with its app`,
      "let the agent's user read it",
    );
  else if (names?.length && !may(conf, constants.W_OK))
    yield note(
      `the agent cannot write to ${conf}, so it cannot put back a descriptor that Tomcat deletes with its app`,
      "let the agent's user write there",
    );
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
  yield* checkApps(config, installation);
  yield* checkDescriptors(config, installation);
  if (healthCheck) yield* checkLog(config, installation, finder.logs());
  else
    yield note(
      'with no health check, deploy does not wait for Tomcat to start a release',
      'set "healthCheck"',
    );
}
