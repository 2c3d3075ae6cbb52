import { byName } from './evidence.js';

/** A number of nodes, Infinity for all, or a share of those that take part. */
export type BatchSize = number | { readonly percent: number };

export interface RolloutSettings {
  readonly batchSize: BatchSize;
  readonly maxFailures: number;
  /** In milliseconds, between leaving service and the switch. */
  readonly drainTime: number;
}

/** A share is rounded down, so that it is never exceeded, but one node must be able to go. */
export function budgetOf(size: BatchSize, nodes: number): number {
  return typeof size === 'number' ? size : Math.max(1, Math.floor((nodes * size.percent) / 100));
}

export function describeBatchSize(size: BatchSize): string {
  if (typeof size !== 'number') return `${size.percent}%`;
  return size === Infinity ? 'all' : String(size);
}

export interface Ordering {
  readonly origin: string;
  /** The nodes that have a check for the revision. */
  readonly checkers: readonly string[];
  readonly canary: number | null;
}

/** Those that can judge it go first, and of them its origin, where a dropped file is on disk already. A canary must be able to pass. */
export function inTurnOrder<Node extends { readonly name: string; readonly down: boolean }>(
  nodes: readonly Node[],
  { origin, checkers, canary }: Ordering,
): Node[] {
  const rank = ({ name, down }: Node) =>
    4 * Number(!checkers.includes(name)) + 2 * Number(down && canary !== null) + Number(name !== origin);
  return nodes.toSorted((a, b) => rank(a) - rank(b) || byName(a.name, b.name));
}
