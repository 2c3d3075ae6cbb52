import { accessSync, constants, readlinkSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { procFile } from '../../../src/base/processes.js';
import { attempt, javaProcesses, type JavaProcess } from '../java-processes.js';
import { logsAt } from '../log-follower.js';
import type { ProfileParts } from '../profile.js';
import { hostIn, isSameDirectory, type Host } from './server-xml.js';

/** `localhost` has the exceptions of an app's listeners and filters. */
const LOGS = [/^catalina\b.*\.(?:log|out)$/, /^localhost\b.*\.log$/];
const SEARCH_MS = 5_000;
/** Tomcat's own delay between scans, and what is allowed on top: it leaves a file alone until that is a second old. */
const [DEFAULT_SCAN_SECONDS, SCAN_SLACK_MS] = [10, 3_000];

/** The Tomcat that deploys from the content directory. */
export interface Installation {
  /** CATALINA_BASE. */
  readonly base: string;
  /** Null if its server.xml has none for the directory, and undefined if that cannot be read. */
  readonly host: Host | null | undefined;
  /** If it was seen to be running. */
  readonly pid?: number;
  readonly startedAtMs?: number;
  /** It was seen to run, and has ended. One that was never seen may be running in another container. */
  readonly hasStopped?: boolean;
  /** Where its standard output and error go. */
  readonly outputs: readonly string[];
}

type Place = Pick<ProfileParts, 'directory' | 'owner' | 'serverLog'>;

export const isRunning = (pid: number | undefined): boolean =>
  pid !== undefined && procFile(pid, 'cmdline') !== '';

/** Any user can start a process that calls itself Tomcat, and so name a file for the agent to believe and to quote. */
function isTrusted(pid: number, { directory, owner }: Place): boolean {
  const [own, content] = [`/proc/${pid}`, directory].map((path) => attempt(() => statSync(path)));
  if (!own || !content) return false;
  return (
    [0, process.getuid?.(), owner?.uid, content.uid].includes(own.uid) ||
    (own.gid === content.gid && (content.mode & 0o020) !== 0)
  );
}

function runningAs(
  { pid, properties, cwd, startedAtMs }: JavaProcess,
  place: Place,
): Installation | undefined {
  const given = properties.get('catalina.base') ?? properties.get('catalina.home');
  if (given === undefined || !isTrusted(pid, place)) return undefined;
  const base = resolve(cwd, given);
  const host = hostIn(base, place.directory, properties);
  if (!host && !(host === undefined && isSameDirectory(join(base, 'webapps'), place.directory)))
    return undefined;
  const outputs = [1, 2].flatMap((fd) => attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? []);
  return {
    base,
    host,
    pid,
    startedAtMs,
    outputs: [...new Set(outputs.filter((path) => path.startsWith('/')))],
  };
}

/** Finds Tomcat by its process, or else beside the content directory. */
export class TomcatFinder {
  #found?: Installation;
  #searchedAtMs = -Infinity;

  constructor(private readonly place: Place) {}

  /** It looks again if Tomcat is not known to be running, and the last search is older than `ageMs`. */
  find(ageMs = SEARCH_MS): Installation {
    const last = this.#found;
    const isRecent = last?.pid === undefined && performance.now() - this.#searchedAtMs < ageMs;
    if (last && (isRecent || isRunning(last.pid))) return last;
    this.#searchedAtMs = performance.now();
    for (const java of javaProcesses()) {
      const running = runningAs(java, this.place);
      if (running) return (this.#found = running);
    }
    const { base = dirname(this.place.directory), outputs = [] } = last ?? {};
    const hasStopped = last?.pid !== undefined || last?.hasStopped === true;
    return (this.#found = { base, host: hostIn(base, this.place.directory), outputs, hasStopped });
  }

  /** The longest that an idle Tomcat takes to notice a change. */
  get scanMs(): number {
    return Math.max(0, this.find().host?.scanSeconds ?? DEFAULT_SCAN_SECONDS) * 1000 + SCAN_SLACK_MS;
  }

  /** Those that the agent's user may read. */
  readonly logs = (): string[] => {
    const { serverLog } = this.place;
    const { base, outputs } = this.find();
    const places = serverLog === undefined ? [join(base, 'logs'), ...outputs] : [serverLog];
    const files = new Set(places.flatMap((place) => LOGS.flatMap((pattern) => logsAt(place, pattern))));
    return [...files].filter((path) => attempt(() => (accessSync(path, constants.R_OK), true)));
  };
}
