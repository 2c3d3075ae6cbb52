import type { Listeners } from '../base/listeners.js';
import type { Snapshot } from './index/database.js';
import type { Placed } from './index/placement.js';
import type { Item } from './item.js';
import type { Problem } from '../base/problems.js';

/** One path on which the directory differs from its placement. */
export interface Edit {
  readonly path: string;
  readonly before: Item | null;
  /** What is there now, its bytes in the store; null if it is gone. The item is not dated yet. */
  readonly after: Placed | null;
  /** By this node's clock. */
  readonly changedAt: number;
  readonly modifiedAt: number;
}

/** A deployment that has settled and been read. It is scanned again until `done` is called. */
export interface Scanned {
  readonly deployment: string;
  readonly edits: readonly Edit[];
  /** They are to shared paths, and ship apart from the rest of the deployment. */
  readonly data?: boolean;
  /** Only some of its paths were looked at. */
  readonly partial?: boolean;
  /** The watcher has seen something happen in it. */
  readonly touched?: boolean;
  /** The other deployments that its new symlinks lead into. */
  readonly linksInto?: readonly string[];
  /** Set if nobody made them on purpose, and says how that is known. They must not be offered. */
  readonly damage?: string;
  /** Joins the transaction that places the edits. It is set where there are any, and may be without. */
  readonly record?: () => void;
  done(): void;
}

/** A file at the top of a document root, which may name any other. */
export const isPage = (path: string): boolean => /^[^/]+\.(?:[sx]?html?|php|jsp|aspx?|m?js|css)$/i.test(path);

/** What a deployment's paths must become. Null removes one. */
export interface Plan {
  readonly deployment: string;
  readonly targets: ReadonlyMap<string, Item | null>;
  /** Its paths need not switch together. */
  readonly inPlace?: boolean;
  /** For shared files, which succeed or fail one by one: the path that all the targets lie at or below. It names the plan's failure. */
  readonly root?: string;
  /** An operator has ordered this version, so local changes that cannot ship give way to it, and are kept. */
  readonly ordered?: boolean;
  /** It goes back to an earlier version, by a rollback or after a failed release. */
  readonly returning?: boolean;
  /** Its one target is a new top directory, and these records are to lie below that. Null if they have changed since. */
  readonly fill?: () => Snapshot<Item> | null;
}

export const rootOf = ({ root, deployment }: Plan): string => root ?? deployment;

/** `edited`: a path changed since the scan, which makes it a local edit to be scanned first. */
export type Failure = Problem | 'edited';

export interface Staged {
  /** The plans that have been staged. */
  readonly plans: readonly Plan[];
  /** Why the others have not. */
  readonly failures?: ReadonlyMap<string, Failure>;
  /** Lends `inspect` a directory that shows the content as it will be. */
  preview(inspect: (directory: string) => Promise<void>): Promise<void>;
  /** Drops what was staged, in place of `switchOver`. */
  abandon(): Promise<void>;
  /** Makes the plans visible and records their placement; `alongside` joins that transaction. */
  switchOver(alongside: (applied: readonly Plan[]) => void): Promise<Map<string, Failure>>;
}

/** Takes the edits of a large new deployment while a scan is still reading it. */
export interface Overflow {
  takes(deployment: string): boolean;
  /** It has taken some, which have yet to be offered. */
  holds(deployment: string): boolean;
  /** Inside a transaction, once they are durable. */
  place(deployment: string, edits: readonly Edit[]): void;
}

export interface ScanManner {
  readonly overflow?: Overflow;
  /** An incomplete archive counts as an edit like any other. */
  readonly takeAnything: boolean;
  /** No deployment is given while another is still settling. */
  readonly together: boolean;
  /** False while changes to shared paths could not be offered. */
  readonly withData?: boolean;
  /** The cluster has yet to hear of this deployment, so it is given only if its top directory is. */
  readonly isUnrecorded?: (deployment: string) => boolean;
}

/** The old versions that the app server has deleted on this node. The cluster still has them. */
export interface Retired {
  has(deployment: string): boolean;
  /** Those that no later version stands in for once these plans are applied. It makes their paths pending. */
  dueBack(plans: readonly Plan[]): string[];
}

/** The content directory, as a member sees it. */
export interface Workspace {
  readonly retired?: Retired;
  /** They are told when there may be something to scan. */
  readonly settled: Listeners;
  /** Some change has been seen and not yet scanned. */
  readonly unsettled: boolean;
  /** A directory other than the one that the placement describes: `accept` starts afresh with it. */
  replacement(): { deployments: string[]; accept(): void } | null;
  deployments(): string[];
  /** Has the deployments, or all, scanned in full at the next `scan`. */
  rescan(deployments?: readonly string[]): void;
  scan(manner: ScanManner): Promise<Scanned[]>;
  /** A local change to it is under way, so that applying now could blend two versions. */
  busy(deployment: string): Promise<boolean>;
  /** Whether nobody has touched these paths since they were placed. */
  holdsAsPlaced(paths: readonly string[]): Promise<boolean>;
  /** Whether a plan for this deployment may be a `fill`. */
  canFill?(deployment: string): boolean;
  stage(plans: readonly Plan[]): Promise<Staged>;
  /** Has the deployments that wait for a missing volume written again without it, and names them. */
  abandonMissingVolumes(): string[];
  /** Upkeep that must not overlap with a scan or an apply. */
  tidy(): Promise<void>;
}
