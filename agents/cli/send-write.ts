import { setTimeout as sleep } from 'node:timers/promises';
import { LIMITS } from '../../src/base/limits.js';
import type { Client, Sending } from './client.js';
import { printNote, shellWord } from './output.js';
import { isResting, ownHook, waitsForItself } from './own-hook.js';
import { readStatus } from './read-status.js';

const EXPLAIN_EVERY_MS = 1_000;

/** What tells a write apart from the others in the master's queue. */
export interface Change {
  readonly cause: 'deploy' | 'undeploy' | 'rollback' | 'import' | 'resolve';
  /** Null for any. */
  readonly deployments: readonly string[] | null;
}

/** Resolves only if the write is queued behind a rollout that waits for this very command. */
async function explainWaits(
  client: Client,
  { cause, deployments }: Change,
  signal: AbortSignal,
): Promise<{ id: string; error: Error }> {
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
    const hook = first && status.rollouts.length > 0 && !isResting(status) ? ownHook(status) : undefined;
    if (hook && first && alike.length === 1)
      return {
        id: first.id,
        error: waitsForItself(hook, status.node, 'nothing was changed. End the command with "&"'),
      };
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
  let deadlock: Error | undefined;
  explainWaits(client, change, answered.signal)
    .then(({ id, error }) => {
      deadlock = error;
      return client.json('POST', '/rollouts/abort', { json: { revision: id, wait: false } });
    })
    .catch(() => undefined);
  try {
    return await client.json<Body>('POST', path, { ...sending, timeoutMs: LIMITS.commitRequestMs });
  } catch (error) {
    throw deadlock ?? error;
  } finally {
    answered.abort();
  }
}
