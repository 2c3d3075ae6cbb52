import type { ChangeEntry, DeploymentEntry, RevisionEntry } from '../../src/http/history-schemas.js';
import type { Decision } from '../../src/repository/index/decision-log.js';
import type { KeptEntry } from '../../src/repository/store/kept.js';
import { Client, type ClientOptions } from './client.js';
import { describeEvidence, describeUnchecked } from './describe-release.js';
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
  printList(body[key] as never[], body.next, whenEmpty, columns);
}

function printList<Entry>(
  entries: readonly Entry[],
  next: unknown,
  whenEmpty: string,
  columns: Columns<Entry>,
): void {
  if (entries.length === 0) return printLine(whenEmpty);
  printTable(
    Object.keys(columns),
    entries.map((entry) => Object.values(columns).map((cell) => cell(entry))),
  );
  if (typeof next === 'string') printLine(`There are more: add --cursor ${next}`);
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

const MOST_MINOR_ROWS = 10;

/** Unless told otherwise, it keeps a flood of uploads from pushing the releases off the page. */
export async function showHistory(
  options: PageOptions & { deployment?: string; releases?: boolean; all?: boolean },
): Promise<void> {
  const deployment = options.deployment?.replace(/\/$/, '');
  // An agent that has yet to be upgraded sends no evidence.
  const columns = {
    REVISION: ({ number }) => String(number),
    TIME: ({ time }) => formatTime(time),
    FROM: ({ origin }) => origin,
    STATE: ({ state, evidence, minor }) =>
      state === 'healthy' && !evidence?.passed.length ? (minor ?? 'unchecked') : state,
    EVIDENCE: ({ evidence }) =>
      evidence && evidence.passed.length + evidence.failed.length > 0 ? describeEvidence(evidence) : '-',
    CHANGE: ({ message, reason, evidence }) => {
      const remark = reason ?? describeUnchecked(evidence?.whyUnchecked).join('; ');
      return remark === '' ? message : `${message} (${remark})`;
    },
  } satisfies Columns<Omit<RevisionEntry, 'evidence'> & Partial<RevisionEntry>>;
  const route = (minor: boolean) =>
    `/revisions?${new URLSearchParams({ ...(deployment !== undefined && { deployment }), minor: String(minor) }).toString()}&`;
  const what = options.releases ? 'release' : 'revision';
  const whenEmpty =
    deployment === undefined ? `No ${what}s yet.` : `No ${what} in the history has changed ${deployment}.`;
  const isPlain = !(options.json ?? options.releases ?? options.all ?? options.limit ?? options.cursor);
  if (!isPlain) return showList('revisions', options, whenEmpty, columns, route(!options.releases));

  const client = await Client.from(options);
  const read = (minor: boolean) =>
    client.json<{ revisions: RevisionEntry[]; next: string | null }>('GET', route(minor));
  const page = await read(true);
  const minors = page.revisions.filter(({ minor }) => minor);
  if (minors.length <= MOST_MINOR_ROWS) return printList(page.revisions, page.next, whenEmpty, columns);
  const releases = await read(false);
  const shown = [...minors.slice(0, MOST_MINOR_ROWS), ...releases.revisions].sort(
    (a, b) => b.number - a.number,
  );
  printList(shown, releases.next, whenEmpty, columns);
  printLine('Older revisions of only data or bookkeeping are left out: add --all');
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
export function showDiff(
  first: string,
  second: string | undefined,
  options: PageOptions & { deployment?: string },
): Promise<void> {
  const query = new URLSearchParams({
    ...(second !== undefined && { from: first }),
    ...(options.deployment !== undefined && { deployment: options.deployment.replace(/\/$/, '') }),
  });
  const route = `/revisions/${encodeURIComponent(second ?? first)}/diff?${query.toString()}&`;
  const columns = {
    CHANGE: ({ change }) => change,
    PATH: ({ path }) => path,
    BEFORE: ({ before }) => describeSide(before),
    AFTER: ({ after }) => describeSide(after),
  } satisfies Columns<ChangeEntry>;
  return showList('changes', options, 'No difference.', columns, route);
}
