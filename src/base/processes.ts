import { readdirSync, readFileSync } from 'node:fs';

const MOST_ANCESTORS = 64;

export interface ProcessEntry {
  readonly pid: number;
  readonly parent: number;
  /** Of its program, cut to 15 bytes. */
  readonly name: string;
}

/** '' once the process has ended, and where there is no /proc. */
export function procFile(pid: number, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

function entryOf(pid: number): ProcessEntry | undefined {
  const [, name, state, parent] = /\((.*)\) (\S) (\d+)/s.exec(procFile(pid, 'stat')) ?? [];
  return name === undefined || state === 'Z' ? undefined : { pid, name, parent: Number(parent) };
}

export function listProcesses(): ProcessEntry[] {
  try {
    return readdirSync('/proc').flatMap((name) => (/^\d+$/.test(name) ? (entryOf(Number(name)) ?? []) : []));
  } catch {
    return [];
  }
}

/** The process itself, its parent, and so on. */
export function lineageOf(pid: number): number[] {
  const pids: number[] = [];
  for (let at = pid; at > 0 && pids.length < MOST_ANCESTORS; at = entryOf(at)?.parent ?? 0) pids.push(at);
  return pids;
}
