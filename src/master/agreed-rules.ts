import { forEachPaced, type Clock } from '../base/clock.js';
import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import { followersOf, type Peers } from '../cluster/membership/peers.js';
import type { Announcement } from '../cluster/schemas.js';
import { ignoreRules, rulesOf, samePatterns, sameRules } from '../repository/ignore-rules.js';
import type { Replica } from '../repository/index/replica.js';
import { outcomeOf, type Committer } from './committer.js';

export interface RulesParts {
  readonly replica: Replica;
  readonly peers: Peers;
  readonly foreign: ForeignNodes;
  readonly clock: Clock;
}

/** A busy file keeps its node from being in sync, and the new rules may be its cure. */
const isSyncing = ({ state, problems }: Announcement) =>
  state === 'syncing' && !problems.some(({ code }) => code === 'open-for-writing' || code === 'unsettled');

/** New `ignore` and `sharedPaths` come into force once every node on the roster is here and has them in its config. */
export function newRulesAgreed({ replica, peers, foreign }: RulesParts): boolean {
  const rules = rulesOf(peers.identity);
  const { writable } = peers.announcement;
  if (!replica.head || !writable || sameRules(replica.head.ignore, rules)) return false;
  // A file that becomes ignored is left as it is, so every node applies its last version first.
  if (isSyncing(peers.announcement) || replica.rollouts.any) return false;
  const agreeing = followersOf(peers).filter(
    ({ identity, announcement }) =>
      sameRules(rulesOf(identity), rules) &&
      announcement.head?.id === replica.headId &&
      !isSyncing(announcement),
  );
  return foreign.members.every((entry) => agreeing.some(({ identity }) => identity.name === entry.name));
}

/** Commits the rules, and drops the records that they match. Call it in the master's turn. */
export async function commitAgreedRules(parts: RulesParts, committer: Committer): Promise<void> {
  if (!newRulesAgreed(parts)) return;
  const { replica, peers, clock } = parts;
  const rules = rulesOf(peers.identity);
  const slot = committer.slot();
  const ignores = ignoreRules(rules.patterns);
  const changes = new Map<string, null>();
  await forEachPaced(
    clock,
    replica.all(),
    ({ relativePath, directory }) => ignores(relativePath, directory) && changes.set(relativePath, null),
  );
  await committer.commit(slot, {
    outcome: outcomeOf(changes),
    cause: 'rules',
    checked: false,
    origin: peers.identity.name,
    message: samePatterns(rules.patterns, replica.rules.patterns)
      ? 'changed the shared paths'
      : 'changed the ignore rules',
    ignore: { ...rules, version: slot.id },
  });
}
