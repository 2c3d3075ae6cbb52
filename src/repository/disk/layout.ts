import type { Stats } from 'node:fs';
import type { Problem } from '../../base/problems.js';
import type { Plan } from '../workspace.js';

/** A directory that the server made, and that is to go. */
export interface CastOff {
  readonly path: string;
  /** Whether a file in it is as the server unpacked it. The others are kept. */
  readonly isReproducible: (stats: Stats) => boolean;
}

/** What an app server's profile says of the content directory. */
export interface Layout {
  /** A directory that the server does not look into, for when staging must lie inside: at the top, or in `.deploysync`. */
  readonly hiddenName?: string;
  /** The one that an earlier release used. */
  readonly formerHiddenName?: string;
  /** Whether the server made this top-level directory. To a scan it is then not there. */
  readonly owns?: (name: string) => boolean;
  /** Takes what the server has left behind out of its sight, and names it. It is asked after each switch, and twice a second. */
  readonly castOffs?: () => CastOff[];
  /** For a server that runs versions side by side, and deletes an old one when it has no more use for it. */
  readonly oldVersions?: {
    readonly supersedes: (later: string, earlier: string) => boolean;
    /** Whether it is the server that has removed this deployment, or is removing it. */
    readonly isCleanedUp: (name: string, placedAtMs: number) => boolean;
  };
  /** Why what differs in this deployment is the server's doing. It is then repaired, as damage is. */
  readonly overwrites?: (name: string) => string | null;
  /** Why a deployment that was dropped here must not ship for now. */
  readonly withholds?: (name: string) => Problem | null;
  /** What the operator should know of the directory. It is asked about twice a second. */
  readonly problems?: () => Problem[];
  /** The deployments that must ship and switch together with this one. */
  readonly companionsOf?: (name: string) => readonly string[];
  /** Plans are switched to in rising order of this. */
  readonly rankOf?: (plan: Plan) => number;
}

/** Whom the files that the agent writes belong to. -1 leaves one as it comes. */
export interface Owner {
  readonly uid: number;
  readonly gid: number;
}
