import type { RepositoryContentMetadata } from '../repository/content-metadata.js';
import type { RepositoryItemMetadata as Item } from '../repository/item.js';
import type { SynchronizationPolicy } from './synchronization-policy.js';

/** 30 days, in milliseconds. */
export const DEFAULT_REMOVAL_TRACKING_TIME = 30 * 24 * 60 * 60 * 1000;

export const POLICY_FLAGS = [
  'allowJoinAdditions',
  'allowJoinUpdates',
  'allowJoinRemovals',
  'allowJoinReincarnations',
  'allowMergeAdditions',
  'allowMergeUpdates',
  'allowMergeRemovals',
  'allowMergeReincarnations',
] as const;
export type PolicyFlag = (typeof POLICY_FLAGS)[number];

export interface SynchronizationPolicyOptions extends Partial<Record<PolicyFlag, boolean | null>> {
  developerMode?: boolean;
  removalTrackingTime?: number;
  /** The time that timestamps are compared with. The agent passes cluster time. */
  now?: () => number;
}

/** Answers by developer mode, then by the call's fixed flag, then by the subclass's rule. */
export abstract class AbstractSynchronizationPolicy implements SynchronizationPolicy {
  developerMode: boolean;
  /** How long tombstones are remembered, in milliseconds. Below 1, none are. */
  removalTrackingTime: number;
  allowJoinAdditions: boolean | null = null;
  allowJoinUpdates: boolean | null = null;
  allowJoinRemovals: boolean | null = null;
  allowJoinReincarnations: boolean | null = null;
  allowMergeAdditions: boolean | null = null;
  allowMergeUpdates: boolean | null = null;
  allowMergeRemovals: boolean | null = null;
  allowMergeReincarnations: boolean | null = null;
  protected readonly now: () => number;

  constructor(options: SynchronizationPolicyOptions = {}) {
    this.developerMode = options.developerMode ?? false;
    this.removalTrackingTime = options.removalTrackingTime ?? DEFAULT_REMOVAL_TRACKING_TIME;
    this.now = options.now ?? (() => Date.now());
    for (const flag of POLICY_FLAGS) this[flag] = options[flag] ?? null;
  }

  acceptJoinAddition(toAdd: Item, joinersPrevious: Item | null): boolean {
    return this.#fixed('allowJoinAdditions') ?? this.acceptAddition(toAdd, joinersPrevious, false);
  }

  acceptJoinUpdate(update: Item, current: Item): boolean {
    return this.#fixed('allowJoinUpdates') ?? this.acceptUpdate(update, current, false);
  }

  acceptJoinRemoval(current: Item, joinersItem: Item | null): boolean {
    return this.#fixed('allowJoinRemovals') ?? this.acceptRemoval(current, joinersItem, false);
  }

  acceptJoinReincarnation(reincarnation: Item, current: Item): boolean {
    return this.#fixed('allowJoinReincarnations') ?? this.acceptReincarnation(reincarnation, current, false);
  }

  acceptMergeAddition(toAdd: Item): boolean {
    return this.#fixed('allowMergeAdditions') ?? this.acceptAddition(toAdd, null, true);
  }

  acceptMergeUpdate(update: Item, current: Item): boolean {
    return this.#fixed('allowMergeUpdates') ?? this.acceptUpdate(update, current, true);
  }

  acceptMergeRemoval(current: Item, mergersView: Item | null): boolean {
    return this.#fixed('allowMergeRemovals') ?? this.acceptRemoval(current, mergersView, true);
  }

  acceptMergeReincarnation(reincarnation: Item, current: Item): boolean {
    return this.#fixed('allowMergeReincarnations') ?? this.acceptReincarnation(reincarnation, current, true);
  }

  purgeRemovedItems(content: RepositoryContentMetadata): boolean {
    const expired = [...content].filter(
      (item) => item.removed && !this.isTracked(item.recordedAt ?? item.timestamp),
    );
    for (const item of expired) content.delete(item.relativePath);
    return expired.length > 0;
  }

  /** Whether a removal at that time would still be remembered. */
  protected isTracked(time: number): boolean {
    return this.removalTrackingTime >= 1 && this.now() - time <= this.removalTrackingTime;
  }

  #fixed(flag: PolicyFlag): boolean | null {
    return this.developerMode ? true : this[flag];
  }

  protected abstract acceptAddition(toAdd: Item, joinersPrevious: Item | null, merge: boolean): boolean;
  protected abstract acceptUpdate(update: Item, current: Item, merge: boolean): boolean;
  protected abstract acceptRemoval(current: Item, sendersView: Item | null, merge: boolean): boolean;
  protected abstract acceptReincarnation(reincarnation: Item, current: Item, merge: boolean): boolean;
}
