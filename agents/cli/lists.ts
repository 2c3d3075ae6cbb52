import type { Decision } from '../../src/repository/index/decision-log.js';
import type { KeptEntry } from '../../src/repository/store/kept.js';
import { Client, type ClientOptions } from './client.js';
import { formatBytes, formatTime, printJson, printLine, printTable } from './output.js';

export interface PageOptions extends ClientOptions {
  readonly limit?: string;
  readonly cursor?: string;
}

type Columns<Entry> = Record<string, (entry: Entry) => string>;

async function showList(
  key: string,
  options: PageOptions,
  whenEmpty: string,
  columns: Columns<never>,
): Promise<void> {
  const query = new URLSearchParams();
  for (const name of ['limit', 'cursor'] as const)
    if (options[name] !== undefined) query.set(name, options[name]);
  const body = await (
    await Client.from(options)
  ).json<Record<string, unknown>>('GET', `/${key}?${query.toString()}`);
  if (options.json) return printJson(body);
  const entries = body[key] as never[];
  if (entries.length === 0) return printLine(whenEmpty);
  printTable(
    Object.keys(columns),
    entries.map((entry) => Object.values(columns).map((cell) => cell(entry))),
  );
  if (typeof body.next === 'string') printLine(`There are more: add --cursor ${body.next}`);
}

export function showDecisions(options: PageOptions): Promise<void> {
  return showList('decisions', options, 'No decisions yet.', {
    TIME: ({ time }) => formatTime(time),
    NODE: ({ node }) => node,
    AT: ({ occasion }) => occasion,
    CHANGE: ({ kind }) => kind,
    PATH: ({ path }) => path,
    OUTCOME: ({ accepted }) => (accepted ? 'accepted' : 'rejected'),
    REASON: ({ reason }) => reason,
  } satisfies Columns<Decision & { time: string }>);
}

export function showKept(options: PageOptions): Promise<void> {
  return showList('kept', options, 'This node has kept nothing.', {
    ID: ({ id }) => id,
    TIME: ({ time }) => formatTime(time),
    PATH: ({ path, type }) => (type === 'directory' ? `${path}/` : path),
    SIZE: ({ size }) => formatBytes(size),
    REASON: ({ reason }) => reason,
  } satisfies Columns<KeptEntry>);
}

export function showHistory(options: PageOptions): Promise<void> {
  return showList('revisions', options, 'No revisions yet.', {
    REVISION: ({ number }) => String(number),
    TIME: ({ time }) => formatTime(time),
    FROM: ({ origin }) => origin,
    CHANGE: ({ message }) => message,
  } satisfies Columns<{ number: number; time: string; origin: string; message: string }>);
}
