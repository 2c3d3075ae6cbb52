import type { DryRun } from '../../src/deploy/dry-run.js';
import { listNames } from './describe-release.js';
import { counted, printLine, printTable } from './output.js';

/** What a write would change, on which nodes, and in what order. */
export function printDryRun(plan: DryRun): void {
  const { counts, changes, batches, canary, unchecked, leftOut, waits } = plan;
  if (!plan.changed) return printLine('Dry run: nothing would change; the cluster has this content already.');
  const total = counts.added + counts.changed + counts.removed;
  printLine(
    total === 0
      ? 'Dry run: only an expiry would change.'
      : `Dry run: this would add ${counts.added}, change ${counts.changed} and remove ${counted(counts.removed, 'path')}.`,
  );
  if (changes.length > 0) {
    printLine('');
    printTable(
      ['CHANGE', 'PATH'],
      changes.map(({ change, path }) => [change, path]),
    );
  }
  if (total > changes.length) printLine(`… and ${counted(total - changes.length, 'more path')}`);
  printLine('');
  let taken = 0;
  for (const [index, batch] of batches.entries()) {
    printLine(`Batch ${index + 1}: ${batch.join(', ')}`);
    taken += batch.length;
    if (canary !== null && taken === Math.min(canary, batches.flat().length))
      printLine('Then it would wait for "deploysync rollout promote".');
  }
  if (unchecked.length > 0) printLine(`It would be unchecked on ${listNames(unchecked)}.`);
  for (const { node, reason } of leftOut) printLine(`${node} would take it later, as ${reason}.`);
  if (waits !== null) printLine(`It would be queued first, as ${waits}.`);
}
