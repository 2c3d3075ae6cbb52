// What the node's routes answer, taken from their own types wherever they have one.
import type { Decision } from '../repository/index/decision-log.js';

export type { Answer } from '../http/answer.js';
export type { ConflictEntry } from '../http/conflict-routes.js';
export type { ChangeEntry, RevisionEntry } from '../http/history-schemas.js';
export type { Cell, CellState } from '../http/grid-cells.js';
export type { GridAnswer, GridRow } from '../http/grid-view.js';
export type { RolloutEntry as Rollout } from '../http/release-status.js';
export type { Status } from '../http/status.js';
export type { KeptEntry } from '../repository/store/kept.js';

export type DecisionEntry = Decision & { readonly time: string };

export type List<Name extends string, Entry> = Readonly<Record<Name, readonly Entry[]>> & {
  readonly next: string | null;
};
