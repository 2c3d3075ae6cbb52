import type { Peers } from '../cluster/membership/peers.js';
import type { Comparison } from '../cluster/transfer/replication.js';
import { ignoreRules } from '../repository/ignore-rules.js';
import { Knowledge } from '../repository/index/knowledge.js';
import type { RecordChanges, Revision } from '../repository/index/revision.js';
import { isLive, type Item } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { codeAmong, sharesOf } from '../repository/shared-paths.js';
import { hasSeen } from '../repository/version.js';
import { arbitrate, type ArbiterParts } from './arbiter.js';
import type { CommitGate } from './commit-gate.js';
import type { Committer } from './committer.js';
import { mergeExpiries } from './expiries.js';
import { mergeDifference } from './merge-differences.js';
import { mergeRollouts } from './merge-rollouts.js';

export interface MergeParts extends ArbiterParts {
  readonly peers: Peers;
  readonly gate: CommitGate;
}

/** Commits the merge of another history with `ours`, the head. With `theyDecide`, ours are the changes that the policy rules on. */
export async function merge(
  parts: MergeParts,
  committer: Committer,
  other: Comparison & { head: Revision },
  ours: Revision,
  theyDecide: boolean,
): Promise<void> {
  const { replica, peers, gate } = parts;
  const { holder } = other;
  const open = await holder.rolloutsAt(other.head);
  const slot = { ...committer.slot(other.head.number), from: ours };
  const node = theyDecide ? peers.identity.name : holder.name;
  const known = Knowledge.ofReplica(other.seen, other.head.gaps);
  const [deciders, offerers] = theyDecide ? [known, replica.knowledge] : [replica.knowledge, known];
  const theirRulesAreLater =
    hasSeen(other.seen, ours.ignore.version) && !hasSeen(replica.seen, other.head.ignore.version);
  const ignore = theirRulesAreLater ? other.head.ignore : ours.ignore;
  const ignores = ignoreRules(ignore.patterns);
  const shares = sharesOf(ignore.shared ?? []);
  const ignored = (item: Item | null) => item !== null && ignores(item.relativePath, item.directory);

  const settle = async (records: RecordChanges) => {
    const changes = new Map<string, Item | null>();
    const differences = Array.from(records, ([path, record]) => {
      const own = replica.get(path);
      const [mine, theirs] = [ignored(own) ? null : own, ignored(record) ? null : record];
      const [deciding, offered] = theyDecide ? [theirs, mine] : [mine, theirs];
      if (deciding !== own) changes.set(path, deciding);
      return mergeDifference(path, deciding, offered, {
        ourSeen: deciders.seenIn(deploymentOf(path)),
        theirSeen: offerers.seenIn(deploymentOf(path)),
        theirNode: node,
        now: slot.time,
      });
    });
    const outcome = await arbitrate(parts, differences, {
      occasion: 'merge',
      node,
      shares,
      source: holder.peer,
      version: slot.id,
      now: slot.time,
    });
    for (const [path, record] of outcome.changes) changes.set(path, record);
    return { differences, outcome: { ...outcome, changes } };
  };
  const { differences, outcome } = await settle(other.records);
  const undone = other.revisions.flatMap(({ undoes }) =>
    undoes ? [[undoes.id, undoes.reason] as const] : [],
  );
  gate.makeWayForMerge(codeAmong(outcome.changes, replica), new Map(undone));
  const { carried, blended } = await mergeRollouts(open.rollouts, {
    replica,
    shares,
    id: slot.id,
    theirs: other.records,
    changes: outcome.changes,
    changesWith: async (records) => (await settle(records)).outcome.changes,
  });
  const dropped = open.rollouts.flatMap(({ id }) =>
    hasSeen(replica.seen, id) || carried.some((each) => each.id === id) ? [] : id,
  );
  const writtenBy = (side: 'ours' | 'theirs') =>
    new Set(
      differences
        .filter((each) => each[`${side}New`] && isLive(each[side]))
        .map(({ path }) => deploymentOf(path)),
    );
  await committer.commit(slot, {
    outcome,
    cause: 'merge',
    checked: blended !== undefined,
    ...blended,
    origin: holder.name,
    message: `merged the changes of ${holder.name}`,
    saw: other.seen,
    source: holder.peer,
    merged: {
      head: other.head,
      revisions: [...open.revisions.filter(({ id }) => !replica.history.get(id)), ...other.revisions],
      rollouts: carried,
    },
    ignore,
    gaps: replica.knowledge.with(known).data.gaps,
    lastMutable: theyDecide ? other.head.lastMutable : undefined,
    expiries: mergeExpiries(
      { expiries: ours.expiries, seen: replica.seen, written: writtenBy(theyDecide ? 'theirs' : 'ours') },
      { expiries: other.head.expiries, seen: other.seen, written: writtenBy(theyDecide ? 'ours' : 'theirs') },
    ),
    // Two commits may have been blended, so the git source then brings its own again.
    git: ours.git?.commit === other.head.git?.commit ? ours.git : null,
  });
  gate.supersede(dropped);
}
