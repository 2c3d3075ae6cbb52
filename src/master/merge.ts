import type { Peers } from '../cluster/membership/peers.js';
import type { Comparison } from '../cluster/transfer/replication.js';
import { ignoreRules } from '../repository/ignore-rules.js';
import { Knowledge } from '../repository/index/knowledge.js';
import type { RecordChanges, Revision } from '../repository/index/revision.js';
import { isLive, type Item } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { hasSeen } from '../repository/version.js';
import { arbitrate, type ArbiterParts } from './arbiter.js';
import { held, type Committer } from './committer.js';
import { mergeExpiries } from './expiries.js';
import { mergeDifference } from './merge-differences.js';

export interface MergeParts extends ArbiterParts {
  readonly peers: Peers;
}

/** Commits the merge of another history with `ours`, the head. With `theyDecide`, ours are the changes that the policy rules on. */
export async function merge(
  parts: MergeParts,
  committer: Committer,
  other: Comparison & { head: Revision },
  ours: Revision,
  theyDecide: boolean,
): Promise<void> {
  const { replica, peers } = parts;
  const { holder } = other;
  if (replica.trial.rollout) throw held();
  const theirWayBack = other.head.gated ? await holder.wayBack(other.head) : undefined;
  const slot = { ...committer.slot(other.head.number), from: ours };
  const node = theyDecide ? peers.identity.name : holder.name;
  const known = Knowledge.ofReplica(other.seen, other.head.gaps);
  const [deciders, offerers] = theyDecide ? [known, replica.knowledge] : [replica.knowledge, known];
  const theirRulesAreLater =
    hasSeen(other.seen, ours.ignore.version) && !hasSeen(replica.seen, other.head.ignore.version);
  const ignore = theirRulesAreLater ? other.head.ignore : ours.ignore;
  const ignores = ignoreRules(ignore.patterns);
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
      source: holder.peer,
      version: slot.id,
      now: slot.time,
    });
    for (const [path, record] of outcome.changes) changes.set(path, record);
    return { differences, outcome: { ...outcome, changes } };
  };
  const { differences, outcome } = await settle(other.records);

  // What the other side has passed is not tried again. The way back from what it had on trial is the merge without that.
  const wayBackFrom = async (theirs: RecordChanges): Promise<RecordChanges> => {
    const onTrial = new Set(Array.from(theirs.keys(), deploymentOf));
    const isOnTrial = (path: string) => onTrial.has(deploymentOf(path));
    const { changes } = (
      await settle(new Map([...[...other.records].filter(([path]) => isOnTrial(path)), ...theirs]))
    ).outcome;
    const unmerged = [...outcome.changes.keys()]
      .filter(isOnTrial)
      .map((path) => [path, replica.get(path)] as const);
    return new Map([...unmerged, ...changes]);
  };
  const writtenBy = (side: 'ours' | 'theirs') =>
    new Set(
      differences
        .filter((each) => each[`${side}New`] && isLive(each[side]))
        .map(({ path }) => deploymentOf(path)),
    );
  await committer.commit(slot, {
    outcome,
    cause: 'merge',
    checked: theirWayBack !== undefined,
    wayBack: theirWayBack && (await wayBackFrom(theirWayBack)),
    origin: holder.name,
    message: `merged the changes of ${holder.name}`,
    saw: other.seen,
    source: holder.peer,
    merged: other,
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
}
