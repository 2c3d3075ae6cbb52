import { pino } from 'pino';
import type { Log } from '../src/base/log.js';
import { printable } from './printable.js';

const COLOURS: Record<string, number> = { debug: 2, info: 32, warn: 33, error: 31 };

function readable(line: string): string {
  const { level, time, msg, ...fields } = JSON.parse(line) as { level: string; time: string; msg: string };
  const paint = (code: number | undefined, text: string) =>
    process.env.NO_COLOR ? text : `\x1b[${code ?? 0}m${text}\x1b[0m`;
  const details = Object.entries(fields).map(
    ([key, value]) =>
      `${key}=${typeof value === 'string' && /^[^\s"]+$/.test(value) ? value : JSON.stringify(value)}`,
  );
  return `${paint(2, new Date(time).toTimeString().slice(0, 8))} ${paint(COLOURS[level], level.padEnd(5))} ${printable(msg)} ${paint(2, printable(details.join(' ')))}\n`;
}

/** To standard output: readable on a terminal, and one JSON object a line otherwise. */
export function createLog(level: string, node: string): Log {
  const terminal = process.stdout.isTTY;
  const write = (line: string) => {
    try {
      process.stdout.write(terminal ? readable(line) : line);
    } catch {
      // A log file on a full disk must not stop the agent.
    }
  };
  const formatters = { level: (label: string) => ({ level: label }) };
  return pino(
    { level, base: terminal ? null : { node }, timestamp: pino.stdTimeFunctions.isoTime, formatters },
    { write },
  );
}
