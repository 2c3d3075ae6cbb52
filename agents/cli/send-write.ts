import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../../src/base/limits.js';
import type { Client, Sending } from './client.js';
import { printNote, shellWord } from './output.js';
import { readStatus } from './read-status.js';

const EXPLAIN_EVERY_MS = 1_000;

/** What tells a write apart from the others in the master's queue. */
export interface Change {
  readonly cause: 'deploy' | 'undeploy' | 'rollback' | 'import' | 'resolve';
  /** Null for any. */
  readonly deployments: readonly string[] | null;
}

async function explainWaits(client: Client, { cause, deployments }: Change, signal: AbortSignal) {
  let said: string | undefined;
  for (;;) {
    await sleep(EXPLAIN_EVERY_MS, undefined, { signal });
    const status = await readStatus(client, { signal }).catch(() => null);
    signal.throwIfAborted();
    if (!status) continue;
    const alike = status.queued.filter(
      (entry) =>
        entry.cause === cause &&
        entry.node === status.node &&
        entry.deployments.every((name) => deployments?.includes(name) ?? true),
    );
    const [first] = alike;
    const reason = status.problems.find(({ code }) => code === 'commits-held')?.message ?? first?.reason;
    if (reason === undefined || reason === said) continue;
    said = reason;
    // Of several that look alike, any could be somebody else's.
    const cure =
      first && alike.length === 1
        ? `; "deploysync rollout abort ${shellWord(first.id)}" drops this change`
        : '';
    printNote(`Waiting: ${reason}${cure}`);
  }
}

/** A write waits behind the rollouts of its deployments, and for a store that holds commits back. This says which. */
export async function sendWrite<Body>(
  client: Client,
  path: string,
  change: Change,
  sending: Sending,
): Promise<Body> {
  const answered = new AbortController();
  explainWaits(client, change, answered.signal).catch(() => undefined);
  try {
    return await client.json<Body>('POST', path, { ...sending, timeoutMs: LIMITS.commitRequestMs });
  } finally {
    answered.abort();
  }
}
