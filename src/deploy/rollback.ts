import type { Slot } from '../master/committer.js';
import { deploymentsIn } from '../repository/index/open-rollouts.js';
import type { Replica } from '../repository/index/replica.js';
import type { Expiry } from '../repository/index/revision.js';
import { isLive } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { sequenceOf, type Version } from '../repository/version.js';
import { quoted, refusal } from './entries.js';
import type { Order, OrderParts } from './orders.js';
import { changesTowards } from './replace.js';

/** If the revision is forgotten, the deployment's last change before it tells. */
function expiryAt({ history }: Replica, target: Version, name: string): Expiry[] {
  const changed = ({ deployments }: { deployments: readonly string[] | null }) =>
    deployments?.includes(name) ?? true;
  const revision = history.get(target) ?? history.get(history.outlinesFrom(target).find(changed)?.id);
  return revision?.expiries.filter(({ deployment }) => deployment === name) ?? [];
}

export async function rollbackChanges(
  parts: OrderParts,
  { to, deployments }: Order,
  slot: Slot,
  origin: string,
  chosen?: Version,
) {
  const { past, replica } = parts;
  const named = chosen ?? (to === undefined ? undefined : past.find(to).id);
  const candidates =
    named === undefined ? past.before(deployments) : [{ target: named, changed: deployments }];
  for (const { target, changed } of candidates) {
    const expired = new Set(deployments ? [] : past.expiredSince(target));
    const way = [...(await past.soundWayTo(target, { deployments: changed }, to !== undefined))].filter(
      ([path]) => !expired.has(deploymentOf(path)),
    );
    const changes = await changesTowards(new Map(way), parts, slot, origin);
    const unknown = deployments?.find((name) => !replica.get(name) && !changes.has(name));
    if (unknown !== undefined && to !== undefined)
      throw refusal('not-found', `there is no deployment ${quoted(unknown)}`);
    // A preview that comes back before its time is still one.
    const revived = [...deploymentsIn(changes)]
      .filter((name) => changes.has(name) && !isLive(replica.get(name)))
      .flatMap((name) => expiryAt(replica, target, name))
      .filter(({ at }) => at > slot.time);
    // The target's own change is left out if it has not passed.
    const isWhole = to !== undefined || parts.releases.fateOf(target) === 'healthy';
    if (changes.size > 0 || named !== undefined)
      return {
        target,
        changes,
        expiries: [
          ...(replica.head?.expiries ?? []),
          ...revived.map((expiry) => ({ ...expiry, version: slot.id })),
        ],
        summary: `rolled ${(deployments ?? (isWhole ? ['everything'] : [...deploymentsIn(changes)].slice(0, 10))).join(', ')} back to ${sequenceOf(target)}`,
      };
  }
  const of = deployments ? ` of ${deployments.map(quoted).join(', ')}` : '';
  throw refusal('not-found', `history holds no earlier healthy revision${of}`);
}
