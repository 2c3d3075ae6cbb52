import { readlinkSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { listProcesses, procFile, type ProcessEntry } from '../../../src/base/processes.js';

const MASTER = 'nginx: master process ';
/** A worker has its master's title at first, so it is known by what it is not. */
const NO_WORKER = /^$|^nginx: (?:cache |worker process is shutting down)/;
const SIGHUP_BIT = 1;

/** What `nginx -V -t` has printed. */
export interface NginxBuild {
  /** The config of the `nginx` on the PATH, which may be a script that names its own. */
  readonly main: string | undefined;
  readonly defaultMain: string;
  readonly defaultPrefix: string;
}

export const ASK_BUILD = ['-V', '-t'];

export function buildFrom(output: string): NginxBuild {
  const option = (name: string) => new RegExp(` --${name}='?([^\\s']+)`).exec(output)?.[1];
  return {
    main: /configuration file (\/.*) test (?:is successful|failed)/.exec(output)?.[1],
    defaultMain: option('conf-path') ?? 'conf/nginx.conf',
    defaultPrefix: option('prefix') ?? '/usr/local/nginx',
  };
}

const titleOf = (pid: number) => procFile(pid, 'cmdline').replaceAll('\0', ' ').trim();

function linkOf(pid: number, name: string): string | undefined {
  try {
    return readlinkSync(`/proc/${pid}/${name}`);
  } catch {
    return undefined;
  }
}

/** An nginx in a container has a config of the same name. Another user's is given the benefit of the doubt. */
function sharesDirectory(pid: number, directory: string): boolean {
  try {
    const [theirs, ours] = [`/proc/${pid}/root${directory}`, directory].map((path) =>
      statSync(path, { throwIfNoEntry: false }),
    );
    return theirs?.dev === ours?.dev && theirs?.ino === ours?.ino;
  } catch {
    return true;
  }
}

export interface Master {
  readonly pid: number;
  readonly main: string;
  readonly prefix: string;
  /** The old master of a binary upgrade, while it stays for going back. */
  readonly predecessor: number | undefined;
}

/** Those of root and of the agent's user come first, since anyone can give a process that title. */
export function runningMasters({ defaultMain, defaultPrefix }: NginxBuild): Master[] {
  const isTrusted = ({ pid }: Master) =>
    [0, process.getuid?.()].includes(Number(/^Uid:\s+(\d+)/m.exec(procFile(pid, 'status'))?.[1]));
  const all = listProcesses();
  const titled = all.filter(
    ({ pid, name }) => /nginx|openresty/.test(name) && titleOf(pid).startsWith(MASTER),
  );
  const isTitled = (pid: number) => titled.some((each) => each.pid === pid);
  // A master's child with that title is a worker that has just begun, or, if it has children, a new binary.
  const masters = titled.filter(
    ({ pid, parent }) => !isTitled(parent) || all.some((each) => each.parent === pid),
  );
  return masters
    .flatMap(({ pid, parent }) => {
      // The pid file, and so `nginx -s reload`, is the new binary's.
      if (masters.some((each) => each.parent === pid)) return [];
      const title = titleOf(pid);
      const option = (letter: string) =>
        [...title.matchAll(new RegExp(` -${letter} ?(.+?)(?= -[cegpq]|$)`, 'g'))].at(-1)?.[1];
      const prefix = resolve(linkOf(pid, 'cwd') ?? '/', option('p') ?? defaultPrefix);
      const main = resolve(prefix, option('c') ?? defaultMain);
      const predecessor = isTitled(parent) ? parent : undefined;
      return sharesDirectory(pid, dirname(main)) ? { pid, main, prefix, predecessor } : [];
    })
    .sort((a, b) => Number(isTrusted(b)) - Number(isTrusted(a)));
}

/** Not those that only finish their requests. */
export const workersOf = ({ pid: master }: Master): number[] =>
  listProcesses().flatMap(({ pid, parent }) =>
    parent === master && !NO_WORKER.test(titleOf(pid)) ? pid : [],
  );

/** Why some requests do not reach the workers of this master. */
export function whyShared({ pid, predecessor }: Master): string | undefined {
  if (predecessor === undefined) return undefined;
  const isWorker = (each: ProcessEntry) =>
    each.parent === predecessor && each.pid !== pid && !NO_WORKER.test(titleOf(each.pid));
  return listProcesses().some(isWorker)
    ? `the old master of a binary upgrade (process ${predecessor}) still has workers with the old config; send it WINCH or QUIT`
    : undefined;
}

/** A master blocks its signals except while it waits for one. Undefined where the kernel does not say. */
export function isAtWork({ pid }: Master): boolean | undefined {
  const masks = [...procFile(pid, 'status').matchAll(/^(?:SigPnd|ShdPnd|SigBlk):\s+\w*(\w)$/gm)];
  return masks.length === 0
    ? undefined
    : masks.some(([, digit = '0']) => (parseInt(digit, 16) & SIGHUP_BIT) !== 0);
}

/** A master makes its error log its standard error. */
export const errorLogOf = ({ pid }: Master): string[] =>
  [linkOf(pid, 'fd/2') ?? ''].filter((path) => path.startsWith('/'));
