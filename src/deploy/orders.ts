import { z } from 'zod';
import type { Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import * as is from '../cluster/schemas.js';
import { outcomeOf, type Committer, type Slot } from '../master/committer.js';
import { describeChanges } from '../master/describe-changes.js';
import type { Draft } from '../master/commit-gate.js';
import type { Releases } from '../release/releases.js';
import { undo } from '../release/undo.js';
import { sizeOfChange } from '../repository/change-size.js';
import { DeploysyncError } from '../base/errors.js';
import type { Replica } from '../repository/index/replica.js';
import type { Expiry, Revision } from '../repository/index/revision.js';
import { isDirectory, isLive, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { deploymentOf, parentOf } from '../repository/path.js';
import type { Version } from '../repository/version.js';
import { isShared } from '../repository/shared-paths.js';
import { expiryTerms, quoted, refusal } from './entries.js';
import type { Past } from './past.js';
import { changesTowards, replacing } from './replace.js';
import { rollbackChanges } from './rollback.js';

/** A change that an operator asks for. Its items travel beside it. */
export const order = z.object({
  id: is.term,
  cause: z.enum(['deploy', 'undeploy', 'import', 'rollback', 'resolve']),
  /** Null: all. */
  deployments: z.array(is.deployment).max(LIMITS.namedDeployments).nullable(),
  /** For a rollback; with none, the previous healthy revision. */
  to: z.string().max(100).optional(),
  /** For a conflict: the path, in the one deployment, that the items replace. */
  root: is.path.optional(),
  expiries: z.array(expiryTerms).optional(),
  message: z.string().max(LIMITS.reasonChars).optional(),
  checked: z.boolean(),
  canary: z.int().min(1).max(LIMITS.nodes).optional(),
  ignoreFreeze: z.boolean().optional(),
  /** It is refused if its deployments have changed since this revision. */
  ifRevision: z.string().max(100).optional(),
});
export type Order = z.infer<typeof order>;

export const receipt = z.object({
  revision: z.object({ id: is.version, number: is.count, message: z.string() }).nullable(),
  changed: z.boolean(),
});
/** The revision that holds what was ordered; null if the cluster has none. */
export type Receipt = z.infer<typeof receipt>;

const receiptFor = (revision: Revision | null, changed: boolean): Receipt => ({
  revision: revision && { id: revision.id, number: revision.number, message: revision.message },
  changed,
});

export interface OrderParts {
  readonly replica: Replica;
  readonly peers: Peers;
  readonly clock: Clock;
  readonly content: Content;
  readonly past: Past;
  readonly releases: Releases;
  /** A name that the app server cannot have beside this deployment. */
  readonly rivalOf?: (item: Item) => string | undefined;
}

export function refuseIfImmutable(
  { peers, replica }: { peers: Pick<Peers, 'identity'>; replica: Replica },
  cause: Order['cause'],
): void {
  if (peers.identity.immutable && (cause !== 'import' || replica.head))
    throw new DeploysyncError(
      'immutable',
      'the cluster is immutable; its content comes only from its founding or its git source',
    );
}

async function replacementChanges(
  parts: OrderParts,
  given: Order,
  items: readonly Item[],
  slot: Slot,
  origin: string,
) {
  const { replica, rivalOf } = parts;
  const roots = items.filter(({ relativePath }) => !relativePath.includes('/'));
  const absent =
    given.cause === 'undeploy' ? given.deployments?.find((name) => !isLive(replica.get(name))) : undefined;
  if (absent !== undefined) throw refusal('not-found', `there is no deployment ${quoted(absent)}`);
  for (const root of given.cause === 'deploy' ? roots : []) {
    const name = root.relativePath;
    if (replica.ignores(name, root.directory))
      throw refusal('bad-name', `${quoted(name)} is node-local by the ignore rules`);
    const rival = rivalOf?.(root);
    if (rival !== undefined && (isLive(replica.get(rival)) || given.deployments?.includes(rival)))
      throw refusal(
        'name-clash',
        `the app server cannot have both ${quoted(name)} and ${quoted(rival)}; undeploy one first`,
      );
  }
  const wanted = replacing(replica, given.deployments ?? replica.deployments(), items);
  return {
    changes: await changesTowards(
      wanted,
      parts,
      slot,
      origin,
      given.cause === 'import' ? 'import' : 'deploy',
    ),
    expiries: expiriesFor(given, replica.head?.expiries ?? [], slot),
    summary: undefined,
  };
}

async function resolutionChanges(
  parts: OrderParts,
  { root = '' }: Order,
  items: readonly Item[],
  slot: Slot,
  origin: string,
) {
  const { replica } = parts;
  if (items.length > 0 && root.includes('/') && !isDirectory(replica.get(parentOf(root))))
    throw refusal(
      'name-clash',
      `the directory of ${quoted(root)} is gone; put it back first, or keep what is live`,
    );
  return {
    changes: await changesTowards(
      replacing(replica, [root], items),
      parts,
      slot,
      origin,
      isShared(replica.shares, items[0] ?? replica.get(root)) ? 'resolve' : 'back',
    ),
    expiries: replica.head?.expiries ?? [],
    summary: `resolved the conflict on ${root}`,
  };
}

function changesFor(
  parts: OrderParts,
  given: Order,
  items: readonly Item[],
  slot: Slot,
  origin: string,
  target?: Version,
) {
  if (given.cause === 'rollback') return rollbackChanges(parts, given, slot, origin, target);
  if (given.cause === 'resolve') return resolutionChanges(parts, given, items, slot, origin);
  return replacementChanges(parts, given, items, slot, origin);
}

/** What is deployed or imported has the expiry that comes with it, or none. */
function expiriesFor(
  { cause, deployments, expiries = [] }: Order,
  current: readonly Expiry[],
  slot: Slot,
): readonly Expiry[] {
  const all = [
    ...current.filter(({ deployment }) => deployments?.includes(deployment) === false),
    ...expiries.map((terms) => ({
      ...terms,
      at: Math.min(terms.latest ?? Infinity, slot.time + (terms.idleMs ?? Infinity)),
      version: slot.id,
    })),
  ].filter(({ at }) => at < Infinity);
  // A merge adds up those of both sides. That must not stop other deploys, nor the import of its export.
  if (cause !== 'import' && all.length > Math.max(LIMITS.expiries, current.length))
    throw refusal('too-large', `at most ${LIMITS.expiries} deployments can expire; undeploy some first`);
  return all;
}

async function refuseIfChanged(
  { past, replica }: OrderParts,
  { ifRevision, deployments }: Order,
): Promise<void> {
  if (ifRevision === undefined) return;
  const { deployment: changed, number } = await past.changedSince(ifRevision, deployments);
  if (changed === undefined) return;
  const cure = `see "deploysync history --deployment", and try again with revision ${replica.head?.number ?? 0}`;
  throw new DeploysyncError('changed', `${quoted(changed)} has changed since revision ${number}; ${cure}`);
}

/** The revision that an order comes to, with no changes if the cluster has its content. Throws what refuses it. */
export async function draftFor(
  parts: OrderParts,
  given: Order,
  items: readonly Item[],
  { slot, origin, target }: { slot: Slot; origin: string; target?: Version },
): Promise<Draft & { target?: Version }> {
  const { replica, releases } = parts;
  refuseIfImmutable(parts, given.cause);
  if (!given.ignoreFreeze) releases.gate.refuseIfFrozen(given.cause);
  if (target === undefined) await refuseIfChanged(parts, given);
  const { changes, expiries, summary, ...rest } = await changesFor(parts, given, items, slot, origin, target);
  const contentChanges = changes.size > 0;
  const current = replica.head?.expiries ?? [];
  // A new version of the root makes this a change to the deployment, which wins against its expiry in a merge.
  for (const { deployment } of [
    ...current.filter((old) => !expiries.includes(old)),
    ...expiries.filter((now) => !current.includes(now)),
  ]) {
    const root = replica.get(deployment);
    if (isLive(root) && !changes.has(deployment))
      changes.set(deployment, { ...root, timestamp: slot.time, version: slot.id });
  }
  const edits = Array.from(changes.keys(), (path) => ({ path }));
  // Deploys travel in no offer, but history holds both items of each path in one value.
  if (sizeOfChange(edits, () => false) > LIMITS.itemsPerChange)
    throw refusal(
      'too-large',
      `a change holds at most ${LIMITS.itemsPerChange} items, and fewer with long paths`,
    );
  return {
    ...rest,
    outcome: outcomeOf(changes),
    cause: given.cause,
    checked: given.checked && contentChanges,
    canary: given.canary,
    ignoreFreeze: given.ignoreFreeze,
    origin,
    message: given.message ?? summary ?? describeChanges(changes, replica),
    request: given.id,
    expiries,
  };
}

/** Carries an order out, on the master and in its turn. */
export async function carryOut(
  parts: OrderParts,
  committer: Committer,
  given: Order,
  items: readonly Item[],
  source?: Peer,
): Promise<Receipt> {
  const { replica, peers } = parts;
  const earlier = replica.history.get(
    replica.history.outlines().find(({ request }) => request === given.id)?.id,
  );
  if (earlier) return receiptFor(earlier, true);
  // Whoever asks for a rollback while one is under way means that one, and not the release before it.
  const undone = replica.head?.deployments;
  const isSame = given.deployments?.every((name) => undone?.includes(name)) ?? true;
  if (given.cause === 'rollback' && given.to === undefined && isSame && parts.releases.isGoingBack)
    return receiptFor(replica.head, true);
  const origin = (source ?? peers).identity.name;
  let slot = committer.slot();
  let draft = await draftFor(parts, given, items, { slot, origin });
  // A rollback of what is rolling out aborts that, and then does what is left.
  const paths = [...draft.outcome.changes.keys()];
  const aborted = given.cause === 'rollback' ? replica.rollouts.touchedBy(paths) : [];
  const isAll = given.to === undefined && paths.every((path) => replica.rollouts.of(deploymentOf(path)));
  for (const { id } of aborted) {
    const reason = `a rollback was ordered on ${origin}${given.message ? `: ${given.message}` : ''}`;
    const request = isAll && id === aborted.at(-1)?.id ? given.id : undefined;
    await undo(parts, committer, { id, failures: [], aborted: reason, request, origin });
  }
  if (aborted.length > 0) {
    slot = committer.slot();
    if (!isAll) draft = await draftFor(parts, given, items, { slot, origin, target: draft.target });
    if (isAll || draft.outcome.changes.size === 0) return receiptFor(replica.head, true);
  }
  if (draft.outcome.changes.size === 0) return receiptFor(replica.head, false);
  return receiptFor(await committer.commit(slot, { ...draft, source }), true);
}
