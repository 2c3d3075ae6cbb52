import type { ChangeEntry, DeploymentEntry, RevisionEntry } from '../../src/http/history-schemas.js';
import type { Decision } from '../../src/repository/index/decision-log.js';
import type { KeptEntry } from '../../src/repository/store/kept.js';
import { Client, type ClientOptions } from './client.js';
import { describeEvidence } from './describe-release.js';
import { formatBytes, formatTime, printJson, printLine, printTable } from './output.js';

export interface PageOptions extends ClientOptions {
  readonly limit?: string;
  readonly cursor?: string;
}

export type Columns<Entry> = Record<string, (entry: Entry) => string>;

export async function showList(
  key: string,
  options: PageOptions,
  whenEmpty: string,
  columns: Columns<never>,
  route = `/${key}?`,
): Promise<void> {
  const query = new URLSearchParams();
  for (const name of ['limit', 'cursor'] as const)
    if (options[name] !== undefined) query.set(name, options[name]);
  const body = await (
    await Client.from(options)
  ).json<Record<string, unknown>>('GET', route + query.toString());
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

export function showHistory(options: PageOptions & { deployment?: string }): Promise<void> {
  const deployment = options.deployment?.replace(/\/$/, '');
  // An agent that has yet to be upgraded sends no evidence.
  const columns = {
    REVISION: ({ number }) => String(number),
    TIME: ({ time }) => formatTime(time),
    FROM: ({ origin }) => origin,
    STATE: ({ state, evidence }) => (state === 'healthy' && !evidence?.passed.length ? 'unchecked' : state),
    EVIDENCE: ({ evidence }) =>
      evidence && evidence.passed.length + evidence.failed.length > 0 ? describeEvidence(evidence) : '-',
    CHANGE: ({ message, reason }) => (reason === null ? message : `${message} (${reason})`),
  } satisfies Columns<Omit<RevisionEntry, 'evidence'> & Partial<RevisionEntry>>;
  if (deployment === undefined) return showList('revisions', options, 'No revisions yet.', columns);
  const route = `/revisions?${new URLSearchParams({ deployment }).toString()}&`;
  return showList(
    'revisions',
    options,
    `No revision in the history has changed ${deployment}.`,
    columns,
    route,
  );
}

export function showDeployments(options: PageOptions): Promise<void> {
  return showList('deployments', options, 'Nothing is deployed.', {
    NAME: ({ name, type }) => (type === 'directory' ? `${name}/` : name),
    FILES: ({ files }) => String(files),
    SIZE: ({ bytes }) => formatBytes(bytes),
    CHANGED: ({ time }) => formatTime(time),
    FROM: ({ origin }) => origin,
    EXPIRES: ({ expires }) => (expires === null ? '-' : formatTime(expires)),
  } satisfies Columns<DeploymentEntry>);
}

function describeSide(side: ChangeEntry['before']): string {
  if (!side) return '-';
  if (side.linkTarget !== undefined) return `-> ${side.linkTarget}`;
  const mode = (side.mode ?? 0).toString(8);
  return side.type === 'file'
    ? `${formatBytes(side.size ?? 0)}, ${mode}, ${side.hash?.slice(0, 8) ?? ''}`
    : `directory, ${mode}`;
}

/** With one revision, what it changed. */
export function showDiff(first: string, second: string | undefined, options: PageOptions): Promise<void> {
  const route = `/revisions/${encodeURIComponent(second ?? first)}/diff?${second === undefined ? '' : `from=${encodeURIComponent(first)}&`}`;
  const columns = {
    CHANGE: ({ change }) => change,
    PATH: ({ path }) => path,
    BEFORE: ({ before }) => describeSide(before),
    AFTER: ({ after }) => describeSide(after),
  } satisfies Columns<ChangeEntry>;
  return showList('changes', options, 'No difference.', columns, route);
}
