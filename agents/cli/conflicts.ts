import type { Answer } from '../../src/http/answer.js';
import type { ConflictEntry } from '../../src/http/conflict-routes.js';
import { deploymentOf } from '../../src/repository/path.js';
import { configError } from '../config/config-error.js';
import { Client } from './client.js';
import { describeStanding } from './describe-release.js';
import { printBystanders } from './follow-rollout.js';
import { showList, type Columns, type PageOptions } from './lists.js';
import { formatBytes, formatTime, printJson, printLine } from './output.js';
import { sendWrite } from './send-write.js';
import type { WriteOptions } from './write-options.js';

function describeVersion(version: ConflictEntry['versions'][number] | undefined): string {
  if (!version) return '-';
  const { node, type, size = 0, hash = '' } = version;
  return `${node}: ${type === 'file' ? `${formatBytes(size)}, ${hash.slice(0, 8)}` : type}`;
}

function describeOutcome({ state, outcome, policy, versions }: ConflictEntry): string {
  const winner = versions.find(({ won }) => won)?.node;
  if (state === 'open') return `${winner ?? 'nothing'}'s stayed live`;
  return `${outcome === 'chosen' && winner ? `${winner} won` : outcome}, by ${state === 'resolved' ? 'an operator' : policy}`;
}

const filesIn = (count: number) => `${count} ${count === 1 ? 'file' : 'files'}`;

function describeLoss({ lost }: ConflictEntry): string {
  if (!lost) return '-';
  return `${filesIn(lost.files)}, kept on ${lost.nodes.join(', ')}${lost.acknowledged ? '; acknowledged' : ''}`;
}

export function showConflicts(
  options: PageOptions & { open?: boolean; unacknowledged?: boolean },
): Promise<void> {
  const columns = {
    TIME: ({ time }) => formatTime(time),
    PATH: ({ path }) => path,
    STATE: ({ state }) => state,
    AT: ({ occasion }) => occasion,
    VERSION: ({ versions }) => describeVersion(versions[0]),
    'OTHER VERSION': ({ versions }) => describeVersion(versions[1]),
    OUTCOME: describeOutcome,
    'TAKEN OFF': describeLoss,
  } satisfies Columns<ConflictEntry>;
  const { open, unacknowledged } = options;
  const query = `${open ? 'state=open&' : ''}${unacknowledged ? 'unacknowledged=true&' : ''}`;
  const whenEmpty =
    query === '' ? 'No conflicts.' : `No conflict is ${unacknowledged ? 'unacknowledged' : 'open'}.`;
  return showList('conflicts', options, whenEmpty, columns, query === '' ? undefined : `/conflicts?${query}`);
}

export async function acknowledgeConflicts(path: string | undefined, options: PageOptions): Promise<void> {
  const client = await Client.from(options);
  const answer = await client.json<{ acknowledged: ConflictEntry[] }>('POST', '/conflicts/ack', {
    json: { path },
  });
  if (options.json) return printJson(answer);
  if (answer.acknowledged.length === 0) return printLine('No conflict is unacknowledged.');
  for (const { lost } of answer.acknowledged)
    if (lost)
      printLine(`Acknowledged ${lost.path}: ${filesIn(lost.files)}, kept on ${lost.nodes.join(', ')}.`);
}

export async function resolveConflict(
  path: string,
  options: WriteOptions & { use?: string; keepLive?: boolean },
): Promise<void> {
  const { use, keepLive, message, check, ignoreFreeze } = options;
  if (use === undefined && !keepLive)
    throw configError('say which version is to stand: --use NODE, or --keep-live');
  const client = await Client.from(options);
  const change = { cause: 'resolve', deployments: [deploymentOf(path)] } as const;
  const answer = await sendWrite<Answer>(client, '/conflicts/resolve', change, {
    json: { path, use, keepLive, message, check, ignoreFreeze },
  });
  if (options.json) return printJson(answer);
  const { revision, changed, nodes } = answer;
  if (!changed || !revision) return printLine(`Resolved ${path}; what is live stays.`);
  printBystanders(nodes);
  printLine(
    `Resolved ${path} with ${use ?? ''}'s version. Revision ${revision.number} is ${describeStanding(nodes)}.`,
  );
}
