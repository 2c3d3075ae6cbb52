import { fromChangeRow, type ChangeRow } from '../repository/index/change-rows.js';
import type { Change } from '../repository/index/history.js';
import { toRow } from '../repository/item-row.js';

/** Two rows for each change: what was there before, and what after. */
export const toStepRows = (changes: readonly Change[]): ChangeRow[] =>
  changes.flatMap(({ path, before, after }) => [before, after].map((item) => (item ? toRow(item) : path)));

export function fromStepRows(rows: readonly ChangeRow[]): Change[] {
  const sides = rows.map(fromChangeRow);
  return sides.flatMap(([path, before], at) =>
    at % 2 === 0 ? { path, before, after: sides[at + 1]?.[1] ?? null } : [],
  );
}
