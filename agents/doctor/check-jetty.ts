import { readdirSync } from 'node:fs';
import type { Config } from '../config/check-config.js';
import { attempt } from '../profiles/java-processes.js';
import { isWar, stemOf } from '../profiles/jetty/apps.js';
import { clashOf, contextsIn, foreignSourcesIn } from '../profiles/jetty/contexts.js';
import { JettyFinder, TO_KEEP, TO_LOG, TO_SCAN, type Installation } from '../profiles/jetty/installation.js';
import { look } from '../profiles/profile.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, note, problem } = findingsOf('server');

function checkScanning({ dir, hooks, healthCheck }: Config, jetty: Installation | undefined): Finding {
  if (!jetty)
    return note(
      `no Jetty is seen to run for ${dir}, and no start.ini or start.d beside it names it`,
      `see that Jetty deploys from there, and ${TO_SCAN}, which Jetty 12 does not by default`,
    );
  const { hasDeployer, scanSeconds, iniPlace } = jetty;
  if (!hasDeployer)
    return problem(
      'Jetty has no deployer',
      `add the module deploy, or ee10-deploy or the like, in ${iniPlace}`,
    );
  if (scanSeconds === 0) {
    const [message, cure] = ['Jetty scans dir only when it starts', `${TO_SCAN} in ${iniPlace}`];
    return hooks.afterApply?.length
      ? note(message, `see that hooks.afterApply restarts it, or ${cure}`)
      : problem(
          `${message}, so releases are not served and stay unchecked`,
          `${cure}, or restart it in hooks.afterApply`,
        );
  }
  const scans = `Jetty scans dir every ${scanSeconds} s`;
  if (4000 * scanSeconds > Math.max(30_000, healthCheck?.timeout ?? hooks.timeout))
    return problem(
      `${scans}, and a release does not wait for four scans`,
      `lower jetty.deploy.scanInterval in ${iniPlace}, or raise ${healthCheck ? 'healthCheck' : 'hooks'}.timeout`,
    );
  return ok(scans);
}

export function* checkJetty(config: Config): Generator<Finding> {
  const { dir, fileOwner, serverLog } = config;
  const finder = new JettyFinder({ directory: dir, owner: fileOwner, serverLog });
  const jetty = finder.find();
  yield checkScanning(config, jetty);
  if (jetty?.wipesNewVersions && jetty.scanSeconds > 0)
    yield problem('when Jetty redeploys a WAR, the old version deletes the files of the new one', TO_KEEP);
  const [log] = finder.logs();
  if (log !== undefined) yield ok(`Jetty's log is ${log}`);
  else if (serverLog === undefined)
    yield note("Jetty's log was not found, so releases stay unchecked", TO_LOG);
  else
    yield problem(
      `serverLog: ${serverLog} is no log that the agent's user can read, so releases stay unchecked`,
      'set it to the file that Jetty logs to, and let that user read it',
    );
  for (const war of attempt(() => readdirSync(dir))?.filter(isWar) ?? []) {
    if (!look(dir, stemOf(war))?.isDirectory()) continue;
    yield problem(`Jetty cannot serve both ${war} and ${stemOf(war)}/`, 'remove one of them');
    break;
  }
  const contexts = contextsIn(dir, []);
  const [clash] = contexts.flatMap(({ name }) => clashOf(contexts, name) ?? []);
  if (clash) yield problem(clash.message, clash.cure);
  const [foreign] = foreignSourcesIn(dir);
  if (foreign) yield note(foreign.message, foreign.cure);
}
