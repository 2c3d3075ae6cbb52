// What the node's routes answer, taken from their own types wherever they have one.
import type { ChangeEntry, RevisionEntry } from '../http/history-routes.js';
import type { Decision } from '../repository/index/decision-log.js';
import type { KeptEntry } from '../repository/store/kept.js';

export type { Answer } from '../http/deploy-routes.js';
export type { Cell, CellState } from '../http/grid-cells.js';
export type { GridAnswer, GridRow } from '../http/grid-view.js';
export type { Status } from '../http/status.js';
export type { ChangeEntry, KeptEntry, RevisionEntry };

export type DecisionEntry = Decision & { readonly time: string };

export interface ConflictEntry {
  readonly id: string;
  readonly path: string;
  readonly time: string;
  readonly occasion: string;
  readonly policy: string;
  readonly state: 'open' | 'settled' | 'resolved';
  readonly outcome: 'chosen' | 'merged' | 'removed';
  readonly versions: readonly {
    readonly node: string;
    readonly won: boolean;
    readonly type: 'file' | 'directory' | 'symlink' | 'removed';
    readonly time: string;
    readonly size?: number;
    readonly hash?: string;
  }[];
}

export type List<Name extends string, Entry> = Readonly<Record<Name, readonly Entry[]>> & {
  readonly next: string | null;
};
