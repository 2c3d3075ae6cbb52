import type { RepositoryItemMetadata as Item } from '../repository/item.js';
import { AbstractSynchronizationPolicy } from './abstract-policy.js';

function supersedes(offered: Item, current: Item): boolean {
  const later = offered.timestamp > current.timestamp;
  if (offered.order === undefined) return later;
  return offered.order === 'concurrent' ? (offered.winsConflict ?? later) : offered.order === 'successor';
}

/** Goes by history where an item has an `order`, and by time where it has none or is concurrent. */
export class DefaultSynchronizationPolicy extends AbstractSynchronizationPolicy {
  protected acceptAddition(toAdd: Item, joinersPrevious: Item | null, _merge: boolean): boolean {
    switch (toAdd.order) {
      case 'successor':
        return true;
      case 'concurrent':
        return toAdd.winsConflict ?? true;
      case 'stale':
      case 'foreign':
        return false;
      default:
        // Had the cluster removed anything this recent, it would still hold the tombstone.
        return joinersPrevious
          ? toAdd.timestamp > joinersPrevious.timestamp
          : this.isTracked(toAdd.timestamp);
    }
  }

  protected acceptUpdate(update: Item, current: Item, _merge: boolean): boolean {
    return supersedes(update, current);
  }

  protected acceptRemoval(current: Item, sendersView: Item | null, _merge: boolean): boolean {
    if (!sendersView) return false;
    // An offline removal bears the date of the item it removed, so the same date is the same version.
    return sendersView.order === undefined
      ? sendersView.timestamp >= current.timestamp
      : supersedes(sendersView, current);
  }

  protected acceptReincarnation(reincarnation: Item, current: Item, _merge: boolean): boolean {
    return supersedes(reincarnation, current);
  }
}
