import type { Slot } from '../master/committer.js';
import { deploymentsIn } from '../repository/index/open-rollouts.js';
import { isLive } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { sequenceOf, type Version } from '../repository/version.js';
import { quoted, refusal } from './entries.js';
import type { Order, OrderParts } from './orders.js';
import { changesTowards } from './replace.js';

export async function rollbackChanges(
  parts: OrderParts,
  { to, deployments }: Order,
  slot: Slot,
  origin: string,
  chosen?: Version,
) {
  const { past, replica } = parts;
  const named = chosen ?? (to === undefined ? undefined : past.find(to).id);
  for (const target of named === undefined ? past.before(deployments) : [named]) {
    const expired = new Set(past.expiredSince(target));
    const inScope = (name: string) => deployments?.includes(name) ?? !expired.has(name);
    const way = [...(await past.soundWayTo(target, to !== undefined))].filter(([path]) =>
      inScope(deploymentOf(path)),
    );
    const changes = await changesTowards(new Map(way), parts, slot, origin);
    const unknown = deployments?.find((name) => !replica.get(name) && !changes.has(name));
    if (unknown !== undefined && to !== undefined)
      throw refusal('not-found', `there is no deployment ${quoted(unknown)}`);
    // A preview that comes back before its time is still one.
    const revived = (replica.history.get(target)?.expiries ?? []).filter(
      ({ deployment, at }) => at > slot.time && changes.has(deployment) && !isLive(replica.get(deployment)),
    );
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
