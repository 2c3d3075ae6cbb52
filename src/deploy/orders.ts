import { z } from 'zod';
import type { Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import * as is from '../cluster/schemas.js';
import { outcomeOf, type Committer, type Slot } from '../master/committer.js';
import { describeChanges } from '../master/describe-changes.js';
import { sizeOfChange } from '../repository/change-size.js';
import { DeploysyncError } from '../base/errors.js';
import type { Replica } from '../repository/index/replica.js';
import type { Expiry, Revision } from '../repository/index/revision.js';
import { isDirectory, isLive, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { deploymentOf, parentOf } from '../repository/path.js';
import { sequenceOf } from '../repository/version.js';
import { expiryTerms, quoted, refusal } from './entries.js';
import type { Past } from './past.js';
import { changesTowards, replacing } from './replace.js';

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

async function rollbackChanges(parts: OrderParts, { to, deployments }: Order, slot: Slot, origin: string) {
  const { past, replica } = parts;
  for (const target of to === undefined ? past.before(deployments) : [past.find(to).id]) {
    const expired = new Set(past.expiredSince(target));
    const inScope = (name: string) => deployments?.includes(name) ?? !expired.has(name);
    const way = [...(await past.wayTo(target))].filter(([path]) => inScope(deploymentOf(path)));
    const changes = await changesTowards(new Map(way), parts, slot, origin);
    const unknown = deployments?.find((name) => !replica.get(name) && !changes.has(name));
    if (unknown !== undefined && to !== undefined)
      throw refusal('not-found', `there is no deployment ${quoted(unknown)}`);
    // A preview that comes back before its time is still one.
    const revived = (replica.history.get(target)?.expiries ?? []).filter(
      ({ deployment, at }) => at > slot.time && changes.has(deployment) && !isLive(replica.get(deployment)),
    );
    if (changes.size > 0 || to !== undefined)
      return {
        changes,
        expiries: [
          ...(replica.head?.expiries ?? []),
          ...revived.map((expiry) => ({ ...expiry, version: slot.id })),
        ],
        summary: `rolled ${deployments?.join(', ') ?? 'everything'} back to ${sequenceOf(target)}`,
      };
  }
  const of = deployments ? ` of ${deployments.map(quoted).join(', ')}` : '';
  throw refusal('not-found', `history holds no earlier healthy revision${of}`);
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
    changes: await changesTowards(wanted, parts, slot, origin),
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
    changes: await changesTowards(replacing(replica, [root], items), parts, slot, origin),
    expiries: replica.head?.expiries ?? [],
    summary: `resolved the conflict on ${root}`,
  };
}

function changesFor(parts: OrderParts, given: Order, items: readonly Item[], slot: Slot, origin: string) {
  if (given.cause === 'rollback') return rollbackChanges(parts, given, slot, origin);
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
  refuseIfImmutable(parts, given.cause);
  const slot = committer.slot();
  const origin = (source ?? peers).identity.name;
  const { changes, expiries, summary } = await changesFor(parts, given, items, slot, origin);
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
  if (changes.size === 0) return receiptFor(replica.head, false);
  const edits = Array.from(changes.keys(), (path) => ({ path }));
  // Deploys travel in no offer, but history holds both items of each path in one value.
  if (sizeOfChange(edits, () => false) > LIMITS.itemsPerChange)
    throw refusal(
      'too-large',
      `a change holds at most ${LIMITS.itemsPerChange} items, and fewer with long paths`,
    );
  const revision = await committer.commit(slot, {
    outcome: outcomeOf(changes),
    cause: given.cause,
    checked: given.checked && contentChanges,
    origin,
    message: given.message ?? summary ?? describeChanges(changes, replica),
    request: given.id,
    expiries,
    source,
  });
  return receiptFor(revision, true);
}
