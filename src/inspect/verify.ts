import { randomBytes } from 'node:crypto';
import { every } from '../base/clock.js';
import { causeOf, codeOf } from '../base/errors.js';
import { RecordComparison } from './compare-records.js';
import type { Asked, Everyone } from './everyone.js';
import type { Finding, Tally, VerifyEvent } from './findings.js';
import { VERIFY_BEGIN, VERIFY_END, VERIFY_STEP, type Step } from './node-verify.js';
import type { InspectParts } from './parts.js';

export interface VerifyRequest {
  readonly repair: boolean;
  /** Resolves when the reader has room for more. */
  readonly tell: (event: VerifyEvent) => Promise<void>;
  /** The reader has gone. */
  readonly signal: AbortSignal;
}

const PROGRESS_MS = 5_000;

/** Leads one verify of all nodes. Rejects with code `busy`, before it has told anything, if another is running. */
export async function verify(parts: InspectParts, everyone: Everyone, request: VerifyRequest): Promise<void> {
  const { repair, signal } = request;
  const run = randomBytes(8).toString('hex');
  const asked: Asked[] = [];
  const nodes = new Set<Asked>();
  const tallies = new Map<Asked, Tally>();
  const counts = { differences: 0, mended: 0, complete: true };
  const total = (): Tally => {
    const sum = (key: keyof Tally) => [...tallies.values()].reduce((all, tally) => all + tally[key], 0);
    return { files: sum('files'), bytes: sum('bytes'), storedBytes: sum('storedBytes') };
  };
  const tell = (finding: Finding) => {
    if (finding.type === 'difference') counts.differences += 1;
    else if (finding.type === 'incomplete') counts.complete = false;
    else if (finding.type === 'repair' && finding.mended) counts.mended += 1;
    return request.tell(finding);
  };
  const incomplete = (node: string, message: string) => tell({ type: 'incomplete', node, message });
  const records = new RecordComparison(parts, repair, tell, signal);

  const take = async (node: Asked, step: Step) => {
    const body = { run, step, recordsAgree: records.agreeing.has(node.name), alone: records.compared < 2 };
    try {
      for (let done = false; !done;) {
        signal.throwIfAborted();
        const reply = await node.connection.request(VERIFY_STEP, { body });
        tallies.set(node, reply.body);
        for (const finding of reply.rows) await tell(finding);
        ({ done } = reply.body);
      }
    } catch (error) {
      nodes.delete(node);
      if (!signal.aborted) await incomplete(node.name, `it dropped out: ${causeOf(error)}`);
    }
  };

  let stopProgress;
  try {
    const failures = new Map(
      everyone
        .unreachable()
        .map((name) => [name, 'it is unreachable; start it, or retire it if it is gone for good']),
    );
    let sharedStores = false;
    // One after another and in the same order everywhere, so that of two that start at once one goes on.
    for (const node of everyone.reachable()) {
      asked.push(node);
      try {
        sharedStores =
          (await node.connection.request(VERIFY_BEGIN, { body: { run, repair } })).body.sharedStores ||
          sharedStores;
        nodes.add(node);
      } catch (error) {
        if (codeOf(error) === 'busy') throw error;
        failures.set(node.name, `it did not answer: ${causeOf(error)}`);
      }
    }
    const progress = () => request.tell({ type: 'progress', ...total() });
    await progress();
    stopProgress = every(parts.clock, PROGRESS_MS, () => void progress());
    for (const [name, message] of failures) await incomplete(name, message);
    if (!sharedStores && parts.backingStores?.parts.links.some(({ settings }) => settings.shared))
      await incomplete(
        parts.peers.identity.name,
        'the shared stores were not checked, as there is no master',
      );
    await records.run([...nodes]);
    for (const step of repair ? (['check', 'mend', 'mend-again'] as const) : (['check'] as const))
      await Promise.all(Array.from(nodes, (node) => take(node, step)));
  } finally {
    stopProgress?.();
    await Promise.allSettled(
      asked.map(({ connection }) => connection.request(VERIFY_END, { body: { run } })),
    );
  }
  const ok = counts.complete && counts.mended === counts.differences;
  await request.tell({
    type: 'summary',
    nodes: Array.from(nodes, ({ name }) => name),
    ...total(),
    ...counts,
    ok,
  });
}
