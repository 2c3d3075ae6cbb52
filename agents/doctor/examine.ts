import { describeSiteSettings } from '../../src/sites/protocol.js';
import { causeOf, codeOf } from '../../src/base/errors.js';
import { ImmutableSynchronizationPolicy } from '../../src/sync-policy/immutable-policy.js';
import type { Config } from '../config/check-config.js';
import { unknownVariables } from '../config/read-config.js';
import { loadPolicies } from '../load-policy.js';
import { visiting } from '../visits/visiting.js';
import { checkSpace, checkWatches } from './check-capacity.js';
import { checkCertificate } from './check-certificate.js';
import { checkOwnAgent } from './check-own-agent.js';
import { checkPeers } from './check-peers.js';
import { checkPermissions } from './check-permissions.js';
import { checkServer } from './check-server.js';
import { checkEtcd, checkGit, checkStores } from './check-services.js';
import { checkStaging } from './check-staging.js';
import { findingsOf, type Check, type Finding } from './finding.js';
import { MOST_ENTRIES, surveyContent } from './survey-content.js';

/** A disk that fails one check must not hide what the others find. */
function guarded(check: Check, run: () => Iterable<Finding>): Finding[] {
  const findings = [];
  try {
    for (const finding of run()) findings.push(finding);
  } catch (error) {
    if (codeOf(error) === undefined) throw error;
    const cure = "see that dir and stateDir are mounted, and open to the agent's user";
    findings.push(findingsOf(check).problem(`this check could not finish: ${causeOf(error)}`, cure));
  }
  return findings;
}

/** Every check. It throws what the agent would, for a module or a file of the config that cannot be loaded. */
export async function examine(config: Config, environment: NodeJS.ProcessEnv): Promise<Finding[]> {
  const { policy, siteMergePolicy } = await loadPolicies(config, Date.now);
  const siteSettings = describeSiteSettings(siteMergePolicy?.name ?? 'none', config.policy.conflictScope);
  const immutable = policy instanceof ImmutableSynchronizationPolicy;
  const [etcd, stores, git] = await Promise.all([checkEtcd(config), checkStores(config), checkGit(config)]);
  const { ok, note } = findingsOf('config');
  // It comes first, as a walk in between would look like a slow link.
  const survey = surveyContent(config);
  const [agent, peers] = await visiting(config.secrets, async (guests) => {
    const found = await checkOwnAgent(config, guests);
    const seeds = [...config.peers, ...etcd.addresses];
    return [
      found,
      await checkPeers({ ...config, peers: seeds, siteSettings, immutable }, guests, found.own),
    ] as const;
  });
  const isConfig = ({ check }: Finding) => check === 'config';
  return [
    ok(`it is valid, for node ${config.name} of cluster ${config.cluster}`),
    ...unknownVariables(environment).map((name) =>
      note(`the variable ${name} sets nothing`, 'docs/config.md lists the variables'),
    ),
    ...agent.findings.filter(isConfig),
    ...(survey.files + survey.directories >= MOST_ENTRIES
      ? [
          note(
            `only the first ${MOST_ENTRIES} entries of dir were looked at`,
            'list what is not content under "ignore"',
          ),
        ]
      : []),
    ...guarded('permissions', () => checkPermissions(config, survey)),
    ...guarded('server', () => checkServer(config)),
    ...guarded('staging', () => checkStaging(config, survey)),
    ...guarded('space', () => checkSpace(config, survey, peers.clusterBytes)),
    ...guarded('watches', () => [checkWatches(config, survey)]),
    ...agent.findings.filter((finding) => !isConfig(finding)),
    ...(config.https ? [checkCertificate(config.https)] : []),
    ...etcd.findings,
    ...stores,
    ...git,
    ...peers.findings,
  ];
}
