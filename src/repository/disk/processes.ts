import { constants, readdirSync, readFileSync, readlinkSync, statSync, type Stats } from 'node:fs';
import type { Pace } from '../../base/pace.js';

// What Linux's /proc tells of other processes. One that the agent's user may not look at, or that ends meanwhile, is passed over.

const COPIERS = new Set([
  'cp',
  'scp',
  'sftp-server',
  'rsync',
  'tar',
  'bsdtar',
  'unzip',
  'cpio',
  'git',
  'svn',
]);

function orNothing<Result>(look: () => Result): Result | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

const otherProcesses = () =>
  (orNothing(() => readdirSync('/proc')) ?? []).filter(
    (name) => /^\d+$/.test(name) && Number(name) !== process.pid,
  );

const commandOf = (pid: string) => orNothing(() => readFileSync(`/proc/${pid}/comm`, 'utf8').trim()) ?? '';

const descriptorsOf = (pid: string) => orNothing(() => readdirSync(`/proc/${pid}/fd`)) ?? [];
const infoOn = (pid: string, fd: string) =>
  orNothing(() => readFileSync(`/proc/${pid}/fdinfo/${fd}`, 'latin1')) ?? '';
const flagsIn = (info: string) => parseInt(/^flags:\s*(\d+)/m.exec(info)?.[1] ?? '0', 8);

/** What the programs that copy trees have open for writing, by absolute path. */
export function filesBeingCopied(): string[] {
  return otherProcesses()
    .filter((pid) => COPIERS.has(commandOf(pid)))
    .flatMap((pid) =>
      descriptorsOf(pid)
        .filter(
          (fd) =>
            Number(fd) > 2 && (flagsIn(infoOn(pid, fd)) & (constants.O_WRONLY | constants.O_RDWR)) !== 0,
        )
        .flatMap((fd) => orNothing(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? []),
    )
    .filter((path) => path.startsWith('/'));
}

/** Whether a program that copies trees is running on this machine. */
export const anyCopierRuns = (): boolean => otherProcesses().some((pid) => COPIERS.has(commandOf(pid)));

/** Whether a process has the file open as a log or a database is, and no copy: to append, or to read and write. */
export async function isOpenAsData({ ino, dev }: Stats, pace: Pace): Promise<boolean> {
  for (const pid of otherProcesses()) {
    for (const fd of descriptorsOf(pid)) {
      const info = infoOn(pid, fd);
      const flags = flagsIn(info);
      // A `stat` of a file on a dead network filesystem would hang, so only the likely one gets it.
      const likely = (/^ino:\s*(\d+)/m.exec(info)?.[1] ?? String(ino)) === String(ino);
      if (likely && (flags & (constants.O_APPEND | constants.O_RDWR)) !== 0) {
        const stats = orNothing(() => statSync(`/proc/${pid}/fd/${fd}`));
        if (stats?.ino === ino && stats.dev === dev && !COPIERS.has(commandOf(pid))) return true;
      }
      if (pace.due) await pace.rest();
    }
  }
  return false;
}

export interface WorkingDirectory {
  readonly pid: number;
  readonly command: string;
  /** As that process's own mounts name it. */
  readonly path: string;
}

/** The processes whose working directory has a path that `matches`. */
export function workingDirectories(matches: (path: string) => boolean): WorkingDirectory[] {
  return otherProcesses().flatMap((pid) => {
    const path = orNothing(() => readlinkSync(`/proc/${pid}/cwd`));
    return path !== undefined && matches(path) ? { pid: Number(pid), command: commandOf(pid), path } : [];
  });
}
