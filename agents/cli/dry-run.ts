import type { Effect, Footing } from '../../src/inspect/dry-run/forecast.js';
import { LIMITS } from '../../src/base/limits.js';
import { byDeployment } from '../../src/repository/path.js';
import { checkConfig } from '../config/check-config.js';
import type { AgentConfig } from '../config/schema.js';
import { dryRun, type DryRun } from '../visits/dry-run.js';
import { counted, formatBytes, printLine, printTable } from './output.js';

const FOOTINGS: Record<Footing, string> = {
  founds:
    'The cluster has no content yet. This node would found it with whatever it holds, and no policy is asked.',
  new: 'This node has no records, so it would join as a new one.',
  follows: "Its history is a part of the cluster's, so it would catch up and offer its offline edits.",
  ahead:
    'It has revisions that the cluster lacks. The cluster would take them, and no policy is asked about those.',
  merges:
    "Its history has diverged from the cluster's: each has revisions that the other lacks. They would be merged.",
  'gives-way': 'It would give its history up, and join with no records.',
  'takes-over':
    "The cluster would take THIS NODE'S content in place of its own, and its nodes would then join with no records.",
  foreign:
    'Neither would give way. Each side would keep its content and list foreign-history, until you run "deploysync adopt" on the side that should give its history up.',
  refuses:
    'The master has changed content that this node serves as immutable. It would keep its own until both have the same policy.',
  overrules:
    "The cluster's content was changed while it was mutable, and this node has served it as immutable since before. The cluster would go back to this node's content.",
};

const ACTIONS = { add: 'add', fetch: 'fetch', replace: 'replace', remove: 'remove', keep: 'keep a copy of' };

function printEffects(title: string, effects: readonly Effect[]): void {
  printLine('');
  if (effects.length === 0) return printLine(`${title}: nothing would change.`);
  printLine(`${title}:`);
  const rowOf = ({ action, path, directory, files, bytes }: Effect) => [
    ACTIONS[action],
    directory ? `${path}/` : path,
    String(files),
    formatBytes(bytes),
  ];
  const rows = [...byDeployment(effects, ({ path }) => path)].flatMap(([deployment, all]) => {
    const more = all.length - LIMITS.decisionsPerDeployment;
    const listed = all.slice(0, LIMITS.decisionsPerDeployment).map(rowOf);
    return more > 0 ? [...listed, ['', `and ${more} more in ${deployment}`]] : listed;
  });
  printTable(['WOULD', 'PATH', 'FILES', 'SIZE'], rows);
}

function print(name: string, result: DryRun): void {
  const { footing, revision, standing, decisions, waiting, unfinished, policyErrors } = result;
  const at = standing.head ? `at revision ${standing.head.number}` : 'with no revision';
  printLine(`Asked ${result.asked}; the master is ${standing.master.name}, ${at}.`);
  if (revision !== null) printLine(`${name} stopped at revision ${revision}.`);
  if (result.because !== null)
    printLine(`Its history was founded apart from the cluster's, and ${result.because}.`);
  printLine(FOOTINGS[footing]);
  if (result.withoutRecords && footing === 'follows')
    printLine('Its directory is another one than it has records of, so that would join with no records.');
  for (const warning of result.warnings) printLine(warning);
  if (decisions.length > 0) {
    printLine('');
    printTable(
      ['AT', 'CHANGE', 'PATH', 'OUTCOME', 'REASON'],
      decisions.map(({ occasion, kind, path, accepted, reason }) => [
        occasion,
        kind,
        path,
        accepted ? 'accepted' : 'rejected',
        reason,
      ]),
    );
  }
  printEffects('On the other nodes', result.there);
  printEffects(`On ${name}`, result.here);
  printLine('');
  for (const { path, message } of result.problems)
    printLine(`Problem: ${path === null ? '' : `${path}: `}${message}`);
  if (waiting.length > 0) printLine(`Not decided, as it could not be offered yet: ${waiting.join(', ')}`);
  if (unfinished.length > 0)
    printLine(
      `This node stopped in the middle of updating ${unfinished.join(', ')}. A real start finishes that first, so a change shown there may be none.`,
    );
  if (policyErrors > 0)
    printLine(
      `The policy failed on ${counted(policyErrors, 'decision')}, which a real join may decide otherwise.`,
    );
  printLine('This was a dry run: nothing was changed.');
}

export async function runDry(given: AgentConfig): Promise<void> {
  const config = checkConfig(given);
  // An exit removes the temporary folder, and death by a signal would not.
  for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => process.exit(1));
  print(config.name, await dryRun(config));
}
