import type { Answer, KeptEntry } from './answers.js';
import { Refusal, type Client } from './client.js';
import type { Outcome } from './desk.js';
import { are, bytes, capitalized, counted, listed, messageOf } from './words.js';

/** An order waits for the rollout before it. */
const ORDER_MS = 3_600_000;
const POLL_MS = 500;
const MOST_FAILED_POLLS = 10;
/** The browser holds a download whole before it saves it. */
const MOST_DOWNLOAD_BYTES = 1e9;
const DOWNLOAD_MS = 600_000;

/** With no answer from the node itself, the act may have been carried out all the same. */
async function post<Body>(client: Client, path: string, body?: object): Promise<Body> {
  try {
    return await client.json<Body>(path, { method: 'POST', body, timeoutMs: ORDER_MS });
  } catch (error) {
    // A revision that was made and did not go well is an outcome, with its report.
    if (error instanceof Refusal && error.body && 'revision' in error.body) return error.body as Body;
    if (error instanceof Refusal && error.status !== 502 && error.status !== 504) throw error;
    throw new Error(`${messageOf(error)}; it may have been done all the same, so look before you try again`, {
      cause: error,
    });
  }
}

type Report = Omit<Answer, 'changed'>;
type Progress = (text: string) => void;

const subjectOf = ({ revision }: Report) => `revision ${revision?.number ?? 0}`;
const nodesIn = ({ nodes }: Report, ...states: Report['nodes'][number]['state'][]) =>
  nodes.flatMap(({ name, state }) => (states.includes(state) ? name : []));

/** Of a revision that stands. `done` names it. */
function outcomeOf(report: Report, done: string): Outcome {
  if (report.state !== 'healthy')
    return { tone: 'warning', text: `${done}, but it is not working on every node: ${report.reason ?? ''}` };
  const [lost, resting, sick] = [
    nodesIn(report, 'unreachable'),
    nodesIn(report, 'maintenance'),
    nodesIn(report, 'unhealthy'),
  ];
  const unsure = report.nodes.filter(({ whyUnchecked }) => whyUnchecked !== undefined);
  const clauses = [
    `${done}, on ${counted(report.nodes.length - lost.length - resting.length, 'node')}`,
    lost.length > 0 && `${listed(lost)} could not be reached`,
    resting.length > 0 && `${are(resting)} in maintenance`,
    sick.length > 0 && `${are(sick)} unhealthy`,
    unsure[0] && `${are(unsure.map(({ name }) => name))} unchecked: ${unsure[0].whyUnchecked ?? ''}`,
  ];
  return {
    tone: sick.length + unsure.length > 0 ? 'warning' : 'good',
    text: `${clauses.filter(Boolean).join('; ')}.`,
  };
}

/** Follows a revision through the nodes, and has `conclude` word its final report. */
async function follow(
  client: Client,
  first: Report,
  progress: Progress,
  conclude: (report: Report) => Outcome,
): Promise<Outcome> {
  let report = first;
  for (let failures = 0; report.state === 'rolling-out' || report.state === 'rolling-back';) {
    progress(`${capitalized(subjectOf(first))} is ${report.state.replace('-', ' ')}…`);
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    try {
      report = await client.json<Report>(`revisions/${first.revision?.id ?? ''}/rollout`, {
        timeoutMs: 10_000,
      });
      failures = 0;
    } catch (error) {
      if (++failures === MOST_FAILED_POLLS)
        return {
          tone: 'warning',
          text: `The order was given, but the outcome of ${subjectOf(first)} is unknown: ${messageOf(error)}`,
        };
    }
  }
  return conclude(report);
}

/** Makes a revision, and waits for its end. */
export async function order(
  client: Client,
  path: string,
  body: object,
  words: { readonly done: string; readonly unchanged: Outcome },
  progress: Progress,
): Promise<Outcome> {
  const { changed, ...first } = await post<Answer>(client, path, body);
  if (!changed || !first.revision) return words.unchanged;
  return follow(client, first, progress, (report) =>
    report.state === 'rolled-back'
      ? {
          tone: 'bad',
          text: `That made ${subjectOf(report)}, which failed and was undone: ${report.reason ?? ''}`,
        }
      : outcomeOf(report, `${words.done} as ${subjectOf(report)}`),
  );
}

/** A proxy might cut off a request that waited for the whole rollout. */
const steering = (node: string, id: string) => ({
  revision: id,
  by: `the status page of ${node}`,
  wait: false,
});

export async function promote(
  client: Client,
  node: string,
  id: string,
  progress: Progress,
): Promise<Outcome> {
  return follow(
    client,
    await post<Answer>(client, 'rollouts/promote', steering(node, id)),
    progress,
    (report) =>
      report.state === 'rolled-back'
        ? {
            tone: 'bad',
            text: `Promoted ${subjectOf(report)}, but it was rolled back: ${report.reason ?? ''}`,
          }
        : outcomeOf(report, `Promoted ${subjectOf(report)}`),
  );
}

/** `id` is a rollout's, or a queued change's. */
export async function abort(client: Client, node: string, id: string, progress: Progress): Promise<Outcome> {
  const { rollouts } = await post<{ rollouts: Report[] }>(client, 'rollouts/abort', steering(node, id));
  if (!rollouts[0]) return { tone: 'good', text: 'Aborted the queued change.' };
  return follow(client, rollouts[0], progress, (report) => {
    const subject = subjectOf(report);
    if (report.state !== 'rolled-back')
      return {
        tone: 'bad',
        text: `The abort came too late, and ${subject} stands. You can still roll it back.`,
      };
    const unwell = report.nodes.find(({ reason }) => reason !== null);
    if (unwell)
      return { tone: 'warning', text: `Aborted ${subject}, but on ${unwell.name}: ${unwell.reason ?? ''}` };
    return {
      tone: 'good',
      text: `Aborted ${subject}; the earlier version is on ${counted(nodesIn(report, 'rolled-back').length, 'node')}.`,
    };
  });
}

export async function ruleOnHeld(client: Client, ruling: 'approve' | 'reject'): Promise<Outcome> {
  type Held = readonly { node: string; deployments: string[] }[];
  const { approved, rejected } = await post<{ approved?: Held; rejected?: Held }>(client, ruling);
  const held = approved ?? rejected ?? [];
  const what = counted(new Set(held.flatMap(({ deployments }) => deployments)).size, 'deployment');
  const nodes = listed(held.map(({ node }) => node));
  const text = approved
    ? `Approved: removing ${what} everywhere.`
    : `Rejected: putting ${what} back on ${nodes}.`;
  return { tone: 'good', text };
}

export async function acknowledge(client: Client, path: string): Promise<Outcome> {
  const { acknowledged } = await post<{ acknowledged: unknown[] }>(client, 'conflicts/ack', { path });
  return { tone: 'good', text: `Acknowledged ${counted(acknowledged.length, 'conflict')}.` };
}

export async function download(client: Client, { id, path, type, size }: KeptEntry): Promise<Outcome> {
  if (size > MOST_DOWNLOAD_BYTES)
    throw new Error(
      `the page takes up to ${bytes(MOST_DOWNLOAD_BYTES)}; run "deploysync kept restore ${id} --to PATH"`,
    );
  const blob = await (await client.request(`kept/${id}`, { timeoutMs: DOWNLOAD_MS })).blob();
  const name =
    path.slice(path.lastIndexOf('/') + 1).replace(/[\p{C}\\]/gu, '_') + (type === 'file' ? '' : '.tar');
  const link = Object.assign(document.createElement('a'), {
    href: URL.createObjectURL(blob),
    download: name,
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
  return { tone: 'good', text: `Downloaded ${listed([name])}, ${bytes(blob.size)}.` };
}
