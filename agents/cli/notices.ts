import { LIMITS } from '../../src/base/limits.js';
import type { Status } from '../../src/http/status.js';
import { Client, type ClientOptions } from './client.js';
import { formatTime, printJson, printLine, shellWord } from './output.js';
import { ownHook, waitsForItself } from './own-hook.js';
import { readStatus } from './read-status.js';
import { sign } from './signature.js';
import { checkDuration } from './write-options.js';

// The commands that set or end a freeze or a maintenance.

export interface NoticeOptions extends ClientOptions {
  readonly message?: string;
}
export interface FreezeOptions extends NoticeOptions {
  readonly for?: string;
}

interface Declared {
  readonly freeze?: Status['freeze'];
  readonly unreachable: readonly string[];
}

/** With no `order` it ends what stands at the path. */
async function declare(
  options: ClientOptions,
  path: string,
  order: object | undefined,
  describe: (answer: Declared) => string,
  node?: string,
): Promise<void> {
  const client = await Client.from(options);
  if (node !== undefined) await refuseInOwnHook(node, client);
  // A node finishes its turn before it goes into maintenance.
  const sending = { json: order, timeoutMs: LIMITS.commitRequestMs };
  const answer = await client.json<Declared>(order ? 'POST' : 'DELETE', path, sending);
  if (options.json) return printJson(answer);
  printLine(describe(answer));
  if (answer.unreachable.length > 0)
    printLine(`Unreachable, and will hear of it on return: ${answer.unreachable.join(', ')}`);
}

export function freeze(options: FreezeOptions): Promise<void> {
  checkDuration('--for', options.for);
  return declare(options, '/freeze', { ...sign(options), for: options.for }, (answer) => {
    const until = answer.freeze?.until;
    return `The cluster is frozen until ${until ? `${formatTime(until)}, or ` : ''}"deploysync unfreeze".`;
  });
}

export function unfreeze(options: ClientOptions): Promise<void> {
  return declare(
    options,
    '/freeze',
    undefined,
    () => 'The cluster is not frozen; changes that waited go on.',
  );
}

const maintenanceOf = (node: string) => `/members/${encodeURIComponent(node)}/maintenance`;

/** A node changes over only once its hook has ended. */
async function refuseInOwnHook(node: string, client: Client): Promise<void> {
  const status = await readStatus(client);
  const hook = status.node === node ? ownHook(status) : undefined;
  if (hook) throw waitsForItself(hook, node, 'end the command with "&"');
}

export function beginMaintenance(node: string, options: NoticeOptions): Promise<void> {
  return declare(
    options,
    maintenanceOf(node),
    sign(options),
    ({ unreachable }) => {
      const left = unreachable.includes(node) ? '' : ' and out of service,';
      return `${node} is in maintenance${left} until "deploysync maintenance off ${shellWord(node)}".`;
    },
    node,
  );
}

export function endMaintenance(node: string, options: ClientOptions): Promise<void> {
  const text = `${node} is out of maintenance; "deploysync wait" returns once it has caught up.`;
  return declare(options, maintenanceOf(node), undefined, () => text, node);
}
