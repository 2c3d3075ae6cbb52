import { setTimeout as sleep } from 'node:timers/promises';
import type { Status } from '../../src/http/status.js';
import { codeOf, messageOf } from '../../src/base/errors.js';
import { Client, type ClientOptions } from './client.js';
import { captureLines, formatTime, printJson, printLine } from './output.js';
import { readStatus } from './read-status.js';
import { printStatus } from './status.js';

const POLL_MS = 500;
const POLL_TIMEOUT_MS = 5_000;
const [HOME, CLEAR_LINE, CLEAR_BELOW] = ['\x1b[H', '\x1b[2K', '\x1b[J'];
const [NO_WRAP, WRAP] = ['\x1b[?7l', '\x1b[?7h'];

/** What one look showed. */
type View = { status: Status } | { error: { code: string; message: string } };

const linesOf = (view: View) =>
  captureLines(() => ('status' in view ? printStatus(view.status) : printLine(view.error.message)));

const timeNow = () => formatTime(new Date().toISOString());

/** Draws over the last picture. It leaves the terminal in its usual modes, however the command ends. */
function draw(view: View): void {
  const { rows, columns } = process.stdout;
  const [room, width] = [Math.max(2, (rows || Infinity) - 3), columns || Infinity];
  // A problem's cure is at the end of its line, so lines are folded and not cut.
  const all = linesOf(view).flatMap((line) =>
    line.length > width ? (line.match(new RegExp(`.{1,${width}}`, 'gu')) ?? []) : [line],
  );
  const lines =
    all.length > room ? [...all.slice(0, room - 1), `… ${all.length - room + 1} more lines`] : all;
  const picture = [`${timeNow()}; Ctrl-C ends this`, '', ...lines].map((line) => `${CLEAR_LINE}${line}\n`);
  process.stdout.write(NO_WRAP + HOME + picture.join('') + CLEAR_BELOW + WRAP);
}

/** Prints a view that differs from the last. Clock offsets and lags move by themselves, and do not count. */
function printChanges(json: boolean): (view: View) => void {
  let last: string | undefined;
  return (view) => {
    const gist = JSON.stringify(view, (key, value: unknown) =>
      key === 'clockOffsetMs' || key === 'lagMs' ? undefined : value,
    );
    if (gist === last) return;
    last = gist;
    const body = 'status' in view ? view.status : view;
    if (json) printJson(body, 0);
    else console.log([`--- ${timeNow()}`, ...linesOf(view), ''].join('\n'));
  };
}

export async function watchStatus(options: ClientOptions): Promise<void> {
  const client = await Client.from(options);
  // There is nothing to put in order, and a request may be waiting for an agent that hangs.
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(0));
  process.stdout.once('error', () => process.exit(0));
  const redraws = process.stdout.isTTY && process.env.TERM !== 'dumb' && !options.json;
  const show = redraws ? draw : printChanges(options.json === true);
  for (let answered = false; ; await sleep(POLL_MS)) {
    try {
      show({ status: await readStatus(client, { timeoutMs: POLL_TIMEOUT_MS }) });
      answered = true;
    } catch (error) {
      const code = codeOf(error);
      // Waiting does not mend a token or an address that was wrong from the start.
      if (code === undefined || (code !== 'unreachable' && !answered)) throw error;
      show({ error: { code, message: messageOf(error) } });
    }
  }
}
