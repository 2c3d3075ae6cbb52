import type { Item } from '../item.js';

export interface Totals {
  deployments: number;
  files: number;
  bytes: number;
  tombstones: number;
}

export const noTotals = (): Totals => ({ deployments: 0, files: 0, bytes: 0, tombstones: 0 });

export function count(totals: Totals, item: Item | null, sign: 1 | -1): void {
  if (!item) return;
  if (item.removed) {
    totals.tombstones += sign;
    return;
  }
  if (!item.relativePath.includes('/')) totals.deployments += sign;
  if (!item.directory) totals.files += sign;
  totals.bytes += sign * (item.size ?? 0);
}
