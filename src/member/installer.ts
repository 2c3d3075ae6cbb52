import type { Listeners } from '../base/listeners.js';
import type { Peer } from '../cluster/membership/peers.js';

/** What the member knows at the start of a round. */
export interface Standing {
  /** The records are level with the master's. */
  readonly following: boolean;
  /** The node has caught up once since it started. */
  readonly ready: boolean;
  /** The deployments that must be left as they are, until the cluster has ruled on them. */
  readonly waits: (deployment: string) => boolean;
  /** The same for their shared paths, which an edit that waits for a rollout does not hold up. */
  readonly dataWaits: (deployment: string) => boolean;
}

/** Takes the records to the content directory and the app server, in step with the other nodes. `src/release/` is one. */
export interface Installer {
  /** Hears what the master knows of freezes, maintenance and rollouts: before the records, and once they are level. */
  learnFrom(master: Peer): Promise<void>;
  follow(master: Peer): Promise<void>;
  /** The content directory must be neither changed nor published. */
  readonly inMaintenance: boolean;
  /** Why an edit of the deployment has to wait, if it does. */
  obstacleTo(deployment: string): string | null;
  /** Applies what may be applied now. Nothing else may touch the content directory meanwhile. */
  run(standing: Standing): Promise<void>;
  /** After a round, or with null after one that failed. */
  report(standing: Pick<Standing, 'following' | 'ready'> | null): void;
  /** Whether the deployment is as it should be on this node. */
  isLevel(deployment: string): boolean;
  /** A turn or a rollout is under way. */
  readonly busy: boolean;
  /** They are told when there may be something to `run`. */
  readonly stepped: Listeners;
}
