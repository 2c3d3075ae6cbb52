import { readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs';
import { uptime } from 'node:os';
import { resolve } from 'node:path';

/** Linux counts a process's start in hundredths of a second on every platform that Node runs on. */
const TICK_MS = 10;

export interface JavaProcess {
  readonly pid: number;
  readonly args: readonly string[];
  /** From `-DNAME=VALUE`. */
  readonly properties: ReadonlyMap<string, string>;
  readonly startedAtMs: number;
  readonly uid: number;
  readonly cwd: string;
  /** Where the agent finds what the process knows by this path, also if it has mounts of its own. */
  readonly reach: (path: string) => string;
}

/** Undefined if it cannot be read. */
export function attempt<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch {
    return undefined;
  }
}

export function isSameFile(one: string, other: string): boolean {
  const [a, b] = [one, other].map((path) => attempt(() => statSync(path)));
  return a !== undefined && a.ino === b?.ino && a.dev === b.dev;
}

/** The `NAME=VALUE` among these, with or without `-D`. The last of a name wins. */
export function assignmentsIn(words: readonly string[]): Map<string, string> {
  return new Map(
    words.flatMap((word) => {
      const [, name, value = ''] = /^\s*(?:-D)?(\w[\w.-]*)\s*=(.*)$/s.exec(word) ?? [];
      return name === undefined ? [] : [[name, value.trim()] as const];
    }),
  );
}

function describe(pid: number): JavaProcess | undefined {
  const read = (name: string) => readFileSync(`/proc/${pid}/${name}`, 'utf8');
  if (!/^(?:java|jsvc)/.test(read('comm'))) return undefined;
  const args = read('cmdline').split('\0').slice(1, -1);
  const startTicks = Number(read('stat').split(') ').at(-1)?.split(' ')[19]);
  const cwd = attempt(() => readlinkSync(`/proc/${pid}/cwd`)) ?? '/';
  return {
    pid,
    args,
    cwd,
    properties: assignmentsIn(args.filter((arg) => arg.startsWith('-D'))),
    startedAtMs: Date.now() - uptime() * 1000 + startTicks * TICK_MS,
    uid: Number(/^Uid:\s+\d+\s+(\d+)/m.exec(read('status'))?.[1]),
    reach(given) {
      const path = resolve(cwd, given);
      const inside = `/proc/${pid}/root${path}`;
      return isSameFile(inside, path) || !attempt(() => statSync(inside)) ? path : inside;
    },
  };
}

/** Those that the agent can see: none off Linux, and none in another container. */
export function javaProcesses(): JavaProcess[] {
  const names = attempt(() => readdirSync('/proc')) ?? [];
  return names.flatMap((name) => (/^\d+$/.test(name) && attempt(() => describe(Number(name)))) || []);
}
