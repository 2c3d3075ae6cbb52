export { RepositoryContentMetadata } from './repository/content-metadata.js';
export { scanRepository, type ScanOptions } from './repository/disk/scan-repository.js';
export type { Order, RepositoryItemMetadata } from './repository/item.js';
export {
  AbstractSynchronizationPolicy,
  DEFAULT_REMOVAL_TRACKING_TIME,
  type SynchronizationPolicyOptions,
} from './sync-policy/abstract-policy.js';
export { DefaultSynchronizationPolicy } from './sync-policy/default-policy.js';
export { ImmutableSynchronizationPolicy } from './sync-policy/immutable-policy.js';
export type { MergedContent, MergePolicy, MergeResult, MergeTools } from './sync-policy/merge-policy.js';
export type { SynchronizationPolicy } from './sync-policy/synchronization-policy.js';
