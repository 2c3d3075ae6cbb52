import { createInterface } from 'node:readline';
import type { Copy, Summary, VerifyEvent } from '../../src/inspect/findings.js';
import { DeploysyncError } from '../../src/base/errors.js';
import { parseJson } from '../../src/base/parse-json.js';
import { Client, type ClientOptions } from './client.js';
import { counted, formatBytes, printLine } from './output.js';
import { ownHook, waitsForItself } from './own-hook.js';
import { readStatus } from './read-status.js';

export interface VerifyOptions extends ClientOptions {
  readonly repair?: boolean;
}

const PLACES = { directory: 'content directory', store: 'store', records: 'records', 'lower-store': 'store' };

const nameOf = ({ node, place, store, path }: Copy) =>
  `${node}, ${PLACES[place]}${store === undefined ? '' : ` ${store}`}${path === null ? '' : `: ${path}`}`;

function conclusionOf(
  { nodes, files, bytes, storedBytes, differences, mended, complete }: Summary,
  repair: boolean,
): string {
  const read = `Read ${counted(files, 'file')} (${formatBytes(bytes)}) and ${formatBytes(storedBytes)} of stores on ${counted(nodes.length, 'node')}`;
  const cure = repair ? `, ${mended} mended.` : '. "deploysync verify --repair" mends what it can.';
  const found = differences === 0 ? 'no differences.' : counted(differences, 'difference') + cure;
  return `${read}: ${found}${complete ? '' : ' The result is incomplete.'}`;
}

function print(event: VerifyEvent, repair: boolean): void {
  const line = (label: string, text: string) => printLine(`${label.padEnd(10)}  ${text}`);
  if (event.type === 'difference') line(event.kind, `${nameOf(event)}: ${event.message}`);
  else if (event.type === 'repair') {
    const kept = event.kept === undefined ? '' : `; the bad bytes are kept as ${event.kept}`;
    line(event.mended ? 'mended' : 'not mended', `${nameOf(event)}: ${event.message}${kept}`);
  } else if (event.type === 'changing') line('changing', `${event.node}: ${event.path}: ${event.message}`);
  else if (event.type === 'incomplete') line('incomplete', `${event.node}: ${event.message}`);
  else if (event.type === 'summary') printLine(conclusionOf(event, repair));
}

export async function verify(options: VerifyOptions): Promise<void> {
  const repair = options.repair ?? false;
  const client = await Client.from(options);
  const status = await readStatus(client);
  const hook = ownHook(status);
  if (hook === 'beforeApply' || hook === 'afterApply')
    throw waitsForItself(hook, status.node, 'end the command with "&"');
  const response = await client.open('POST', '/verify', { json: { repair } });
  let summary: Summary | undefined;
  try {
    for await (const line of createInterface({ input: response })) {
      const event = parseJson(line) as VerifyEvent | undefined;
      if (!event?.type) break;
      if (options.json) console.log(line);
      else print(event, repair);
      if (event.type === 'summary') summary = event;
    }
  } catch {
    // With no summary it has broken off, whatever the cause.
  }
  response.destroy();
  if (!summary)
    throw new DeploysyncError(
      'unreachable',
      `the answer from ${client.url.origin} broke off, so the result is incomplete; run it again`,
    );
  if (!summary.ok) process.exitCode = 1;
}
