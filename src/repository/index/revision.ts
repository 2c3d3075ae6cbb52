import type { PathRules } from '../ignore-rules.js';
import type { Item } from '../item.js';
import type { Seen, Version } from '../version.js';
import type { Gap } from './knowledge.js';

/** A revision that later ones point back to. */
export interface Landmark {
  readonly id: Version;
  readonly time: number;
}

export interface Founding extends Landmark {
  /** It holds what another site sent, and no node's own files. */
  readonly bySite?: boolean;
}

/** The versions in a deployment that lost a conflict or were rejected. A node that holds them keeps them. */
export interface Losers {
  readonly deployment: string;
  readonly versions: readonly Version[];
  readonly reason: string;
}

/** When a deployment is to be removed. */
export interface Expiry {
  readonly deployment: string;
  /** In cluster time. */
  readonly at: number;
  /** An update moves `at` to this much later, but never past `latest`. */
  readonly idleMs: number | null;
  readonly latest: number | null;
  /** The revision that set it. */
  readonly version: Version;
}

export const CAUSES = [
  'edit',
  'merge',
  'rules',
  'deploy',
  'undeploy',
  'import',
  'rollback',
  'git',
  'expiry',
  'site',
  'resolve',
] as const;
export type Cause = (typeof CAUSES)[number];

/** What an operator has ordered is a release, whatever it changes. */
export const UNORDERED: readonly Cause[] = ['edit', 'merge', 'site'];

/** What expiry, sites and the git source keep on a revision. */
export interface Attached {
  readonly expiries: readonly Expiry[];
  /** The deployments in which this site has not taken all that other sites have sent. */
  readonly gaps: readonly Gap[];
  /** What they are if this revision, from another site, fails its rollout. */
  readonly gapsIfUndone?: readonly Gap[];
  /** What the git source brought last. A rollback leaves it, so that the commit is not tried again. */
  readonly git: { readonly commit: string; readonly path: string } | null;
}

export interface Revision extends Attached {
  readonly id: Version;
  readonly number: number;
  readonly parents: readonly Version[];
  readonly time: number;
  readonly origin: string;
  readonly message: string;
  /** What the step to this revision adds to `Seen`. */
  readonly saw: Seen;
  readonly losers: readonly Losers[];
  readonly founding: Founding;
  /** The latest revision, the founding aside, that a mutable master made. */
  readonly lastMutable: Landmark | null;
  readonly ignore: PathRules & { readonly version: Version };
  readonly cause: Cause;
  /** It is no release: it changes only shared paths, or besides those only version-control metadata. */
  readonly minor?: 'data' | 'bookkeeping';
  /** Those that it changed; null if they are too many to name. */
  readonly deployments: readonly string[] | null;
  /** It goes to the nodes batch by batch, and is undone if it fails there. */
  readonly gated: boolean;
  /** The members when it was made. Earlier releases recorded none. */
  readonly nodes?: readonly string[];
  /** The revision before it, past one that was rolled back at once. */
  readonly previous: Version | null;
  /** It takes back a revision whose rollout failed or was aborted. Then it has the content of `sameAs`, if that is set. */
  readonly undoes?: { readonly id: Version; readonly reason: string; readonly sameAs: Version | null };
  /** The API request that made it, so that one sent twice is done once. */
  readonly request?: string;
}

/** The revision whose content this one has: itself, unless it only undoes a failed one. */
export const contentOf = (revision: Revision): Version => revision.undoes?.sameAs ?? revision.id;

/** New records by path. Null drops the record and leaves no tombstone. */
export type RecordChanges = ReadonlyMap<string, Item | null>;

/** What takes a replica from its head to `revision`: one revision's changes, or several at once. */
export interface Step {
  readonly revision: Revision;
  readonly changes: RecordChanges;
}
