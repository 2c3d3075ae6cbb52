// Settles two replicas of ./replicas.js with the real arbiter.
import { DefaultSynchronizationPolicy } from 'deploysync';
import { systemClock } from '../../dist/src/base/clock.js';
import { arbitrate } from '../../dist/src/master/arbiter.js';
import { mergeDifference } from '../../dist/src/master/merge-differences.js';
import { sharesOf } from '../../dist/src/repository/shared-paths.js';
import { preferredSide } from '../../dist/src/sites/origins.js';
import { MERGE_POLICIES, SITE_MERGE_POLICIES } from '../../dist/src/sync-policy/merge-policy.js';
import { live } from './replicas.js';

export const write = (path, content, timestamp = 1) => ({ action: 'write', path, content, timestamp });
export const remove = (path, timestamp = 1) => ({ action: 'remove', path, timestamp });

/** The live files of a replica, by path. */
export const filesOf = ({ records }) =>
  Object.fromEntries(
    [...records].flatMap(([path, item]) => (live(item) && item.hash ? [[path, item.hash]] : [])),
  );

export function differencesOf(ours, theirs) {
  const sides = { ourSeen: ours.seen, theirSeen: theirs.seen, theirNode: 'them', now: 100 };
  return [...new Set([...ours.records.keys(), ...theirs.records.keys()])]
    .map((path) => [path, ours.records.get(path) ?? null, theirs.records.get(path) ?? null])
    .filter(([, own, other]) => own?.version !== other?.version)
    .map((pair) => mergeDifference(...pair, sides));
}

export async function settle(ours, theirs, settings = {}, context = {}) {
  const { name = 'newest', conflictScope = 'deployment', sharedPaths = [], ...options } = settings;
  const { differences = differencesOf(ours, theirs), version = 'f-1', ...rest } = context;
  const all = () => [...ours.records.values()];
  const parts = {
    replica: {
      all,
      sharesAny: sharedPaths.length > 0,
      shares: sharesOf(sharedPaths),
      subtree: (root) => all().filter((item) => live(item) && `${item.relativePath}/`.startsWith(`${root}/`)),
    },
    clock: systemClock,
    content: { fetch: async () => new Map() },
    policy: new DefaultSynchronizationPolicy(options),
    mergePolicy: { name, policy: { ...MERGE_POLICIES, ...SITE_MERGE_POLICIES }[name] },
    conflictScope,
  };
  const verdict = await arbitrate(parts, differences, {
    occasion: 'merge',
    node: 'them',
    now: 100,
    version,
    ...rest,
  });
  return {
    ...verdict,
    records: new Map([...ours.records, ...verdict.changes].filter(([, item]) => item)),
    seen: { ...ours.seen, ...theirs.seen, [version.split('-')[0]]: 1 },
    lost: verdict.conflicts.flatMap(({ conflict }) => conflict.lost ?? []),
  };
}

/** Each term of `edited` stands for a site of that name. */
export function settleAtSite(ours, theirs, settings, version) {
  const abroad = (item) => item && { ...item, originatingNode: `node@${item.originatingNode}` };
  const preferred = (contest) => {
    const stand = (side) => ({ latest: abroad(contest[side].latest) });
    return preferredSide({ ...contest, ours: stand('ours'), theirs: stand('theirs') }, 'here');
  };
  return settle(ours, theirs, settings, { occasion: 'site', version, preferred });
}
