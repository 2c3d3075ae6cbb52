import type { SynchronizationPolicy } from './synchronization-policy.js';

/** Accepts nothing and forgets nothing. Under it, directory edits are reverted and kept. */
export class ImmutableSynchronizationPolicy implements SynchronizationPolicy {
  acceptJoinAddition(..._items: unknown[]): boolean {
    return false;
  }

  acceptJoinUpdate(..._items: unknown[]): boolean {
    return false;
  }

  acceptJoinRemoval(..._items: unknown[]): boolean {
    return false;
  }

  acceptJoinReincarnation(..._items: unknown[]): boolean {
    return false;
  }

  acceptMergeAddition(..._items: unknown[]): boolean {
    return false;
  }

  acceptMergeUpdate(..._items: unknown[]): boolean {
    return false;
  }

  acceptMergeRemoval(..._items: unknown[]): boolean {
    return false;
  }

  acceptMergeReincarnation(..._items: unknown[]): boolean {
    return false;
  }

  purgeRemovedItems(_content?: unknown): boolean {
    return false;
  }
}
