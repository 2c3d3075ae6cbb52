import type { Answer, KeptEntry } from './answers.js';
import { Refusal, type Client } from './client.js';
import type { Outcome } from './desk.js';
import { bytes, counted, listed, messageOf } from './words.js';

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

function outcomeOf({ revision, state, reason, nodes }: Omit<Answer, 'changed'>, done: string): Outcome {
  const subject = `revision ${revision?.number ?? 0}`;
  if (state === 'rolled-back')
    return { tone: 'bad', text: `That made ${subject}, which failed and was undone: ${reason ?? ''}` };
  if (state !== 'healthy')
    return {
      tone: 'warning',
      text: `${done} as ${subject}, but not every node is healthy on it: ${reason ?? ''}`,
    };
  const lost = nodes.flatMap((node) => (node.state === 'unreachable' ? node.name : []));
  const but = lost.length > 0 ? `; ${listed(lost)} could not be reached` : '';
  return {
    tone: 'good',
    text: `${done} as ${subject}, on ${counted(nodes.length - lost.length, 'node')}${but}.`,
  };
}

/** Makes a revision, and follows it through the nodes if the answer comes before its end. */
export async function order(
  client: Client,
  path: string,
  body: object,
  words: { readonly done: string; readonly unchanged: Outcome },
  progress: (text: string) => void,
): Promise<Outcome> {
  const { changed, ...first } = await post<Answer>(client, path, body);
  const { revision } = first;
  if (!changed || !revision) return words.unchanged;
  let report: Omit<Answer, 'changed'> = first;
  for (let failures = 0; report.state === 'rolling-out' || report.state === 'rolling-back';) {
    progress(`Revision ${revision.number} is ${report.state.replace('-', ' ')}…`);
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    try {
      report = await client.json<Answer>(`revisions/${revision.id}/rollout`, { timeoutMs: 10_000 });
      failures = 0;
    } catch (error) {
      if (++failures === MOST_FAILED_POLLS)
        return {
          tone: 'warning',
          text: `That made revision ${revision.number}, but its outcome is unknown: ${messageOf(error)}`,
        };
    }
  }
  return outcomeOf(report, words.done);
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
