import { forEachPaced, type Clock } from '../base/clock.js';
import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import { followersOf, type Peers } from '../cluster/membership/peers.js';
import { ignoreRules, samePatterns } from '../repository/ignore-rules.js';
import type { Replica } from '../repository/index/replica.js';
import { outcomeOf, type Committer } from './committer.js';

export interface RulesParts {
  readonly replica: Replica;
  readonly peers: Peers;
  readonly foreign: ForeignNodes;
  readonly clock: Clock;
}

/** New ignore rules come into force once every node on the roster is here and has them in its config. */
export function newRulesAgreed({ replica, peers, foreign }: RulesParts): boolean {
  const { ignore: patterns } = peers.identity;
  const { writable, state } = peers.announcement;
  if (!replica.head || !writable || samePatterns(replica.head.ignore.patterns, patterns)) return false;
  // A file that becomes ignored is left as it is, so every node applies its last version first.
  if (state === 'syncing' || replica.rollouts.any) return false;
  const agreeing = followersOf(peers).filter(
    ({ identity, announcement }) =>
      samePatterns(identity.ignore, patterns) &&
      announcement.head?.id === replica.headId &&
      announcement.state !== 'syncing',
  );
  return foreign.members.every((entry) => agreeing.some(({ identity }) => identity.name === entry.name));
}

/** Commits the rules, and drops the records that they match. Call it in the master's turn. */
export async function commitAgreedRules(parts: RulesParts, committer: Committer): Promise<void> {
  if (!newRulesAgreed(parts)) return;
  const { replica, peers, clock } = parts;
  const { ignore: patterns, name } = peers.identity;
  const slot = committer.slot();
  const ignores = ignoreRules(patterns);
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
    origin: name,
    message: 'changed the ignore rules',
    ignore: { patterns, version: slot.id },
  });
}
