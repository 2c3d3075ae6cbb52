import { fstatSync } from 'node:fs';
import { DeploysyncError } from '../../src/base/errors.js';
import { lineageOf, listProcesses } from '../../src/base/processes.js';
import type { Status } from '../../src/http/status.js';

// A node stands still while its hook runs. So a command that the hook waits for must not wait for that node.

/** A shell gives what it starts with `&` the null device to read, and the agent gives a hook a socket. */
function isInBackground(): boolean {
  try {
    return fstatSync(0).isCharacterDevice();
  } catch {
    return false;
  }
}

/** The name of the answering node's hook that waits for this process, if one does. */
export function ownHook({ node, runningHooks = [] }: Status): string | undefined {
  if (runningHooks.length === 0 || isInBackground()) return undefined;
  const { DEPLOYSYNC_HOOK: name, DEPLOYSYNC_NODE: named } = process.env;
  const lineage = lineageOf(process.pid);
  const isOurs = (hook: (typeof runningHooks)[number]) =>
    process.platform === 'linux' ? lineage.includes(hook.pid) : named === node && hook.name === name;
  return runningHooks.find(isOurs)?.name;
}

/** A hook that may be waiting for systemd to run this process. */
export function hookInSystemctl({ runningHooks = [] }: Status): string | undefined {
  if (runningHooks.length === 0 || process.env.INVOCATION_ID === undefined) return undefined;
  const above = listProcesses().flatMap(({ pid, name }) => (name === 'systemctl' ? lineageOf(pid) : []));
  return runningHooks.find(({ pid }) => above.includes(pid))?.name;
}

/** No rollout waits for a node in maintenance. */
export const isResting = ({ node, members }: Status): boolean =>
  members.some(({ name, maintenance }) => name === node && maintenance !== null);

export const waitsForItself = (hook: string, node: string, cure: string): DeploysyncError =>
  new DeploysyncError(
    'failed',
    `this would wait for the ${hook} hook of ${node}, which waits for this; ${cure}`,
  );
