import type { Status } from '../../src/http/status.js';
import { counted, formatBytes, formatDuration, printLine, printTable } from './output.js';

type Site = Status['sites'][number];

/** A row for each site, and below the table what does not fit a column. */
export function printSites(sites: readonly Site[]): void {
  printTable(
    ['SITE', 'STATE', 'QUEUE', 'LAG', 'TOMBSTONES', 'DISCARDS', 'LOCAL WON', 'REMOTE WON', 'MERGED'],
    sites.map(({ name, state, queue, lagMs, tombstones, discards, conflicts }) => [
      name,
      state,
      String(queue),
      lagMs ? formatDuration(lagMs) : '-',
      ...[tombstones, discards, conflicts.localWon, conflicts.remoteWon, conflicts.merged].map(String),
    ]),
  );
  for (const { name, reason, held, push } of sites) {
    if (reason !== null) printLine(`${name}: ${reason}`);
    for (const entry of held) printLine(`${name}: ${entry.deployment} is held: ${entry.reason}`);
    if (push) printLine(`${name}: push ${describePush(push)}`);
  }
}

function describePush({ state, items, bytes, sentBytes }: NonNullable<Site['push']>): string {
  if (state === 'waiting') return 'waiting';
  return `${state}: ${counted(items, 'item')}, ${formatBytes(sentBytes)} of ${formatBytes(bytes)} sent`;
}
