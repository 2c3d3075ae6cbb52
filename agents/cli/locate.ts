import type { Located, NodeVersion } from '../../src/inspect/locate.js';
import { DeploysyncError } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { Client, type ClientOptions } from './client.js';
import { formatBytes, formatTime, printJson, printLine, printTable } from './output.js';

function describe(side: NodeVersion['record' | 'disk']): string {
  if (!side) return '-';
  if (side.linkTarget !== undefined) return `-> ${side.linkTarget}`;
  if (side.mode === undefined) return side.type;
  const mode = side.mode.toString(8);
  return side.hash === undefined
    ? `${side.type}, ${mode}`
    : `${side.hash.slice(0, 12)}, ${formatBytes(side.size ?? 0)}, ${mode}`;
}

export async function locate(given: string, options: ClientOptions): Promise<void> {
  // As a shell completes it.
  const path = given.replace(/^\.\/(?=.)/, '').replace(/(?<=.)\/$/, '');
  const client = await Client.from(options);
  const body = await client.json<Located>('GET', `/locate?${new URLSearchParams({ path }).toString()}`, {
    timeoutMs: LIMITS.transferRequestMs + LIMITS.requestMs,
  });
  const known = body.nodes.some(({ record, disk, state }) => record ?? disk ?? state !== 'in-sync');
  if (options.json) printJson(body);
  else {
    const rows = body.nodes.map(({ node, revision, state, record, disk, stored, reason }) => [
      node,
      String(revision ?? '-'),
      state,
      describe(record),
      reason ?? describe(disk),
      stored ?? '-',
      record ? `${formatTime(record.time)} on ${record.origin}` : '-',
    ]);
    if (known) printTable(['NODE', 'REVISION', 'STATE', 'RECORD', 'DISK', 'STORE', 'CHANGED'], rows);
    for (const { node, reason } of body.unreachable) printLine(`No answer from ${node}: ${reason}`);
  }
  if (!known)
    throw new DeploysyncError(
      'not-found',
      `no node within reach has or has removed ${path}; a path starts at the content directory`,
    );
}
