import { accessSync, constants, readdirSync, readFileSync, readlinkSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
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
  readonly pid?: string;
  /** It was seen to run, and has ended. One that was never seen may be running in another container. */
  readonly hasStopped?: boolean;
  /** Where its standard output and error go. */
  readonly outputs: readonly string[];
}

type Place = Pick<ProfileParts, 'directory' | 'owner' | 'serverLog'>;

function orNothing<Result>(look: () => Result): Result | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}

/** Empty for a process that has ended. */
const argumentsOf = (pid: string) =>
  (orNothing(() => readFileSync(`/proc/${pid}/cmdline`, 'utf8')) ?? '').split('\0').filter(Boolean);

export const isRunning = (pid: string | undefined): boolean =>
  pid !== undefined && argumentsOf(pid).length > 0;

/** Any user can start a process that calls itself Tomcat, and so name a file for the agent to believe and to quote. */
function isTrusted(pid: string, { directory, owner }: Place): boolean {
  const [own, content] = [`/proc/${pid}`, directory].map((path) => orNothing(() => statSync(path)));
  if (!own || !content) return false;
  return (
    [0, process.getuid?.(), owner?.uid, content.uid].includes(own.uid) ||
    (own.gid === content.gid && (content.mode & 0o020) !== 0)
  );
}

function runningAs(pid: string, place: Place): Installation | undefined {
  if (!/^(?:java|jsvc)/.test(orNothing(() => readFileSync(`/proc/${pid}/comm`, 'utf8')) ?? ''))
    return undefined;
  const properties = new Map(
    argumentsOf(pid).flatMap((word) => {
      const [, key, value = ''] = /^-D([^=]+)=(.*)$/s.exec(word) ?? [];
      return key === undefined ? [] : [[key, value] as const];
    }),
  );
  const given = properties.get('catalina.base') ?? properties.get('catalina.home');
  if (given === undefined || !isTrusted(pid, place)) return undefined;
  const base = resolve(orNothing(() => readlinkSync(`/proc/${pid}/cwd`)) ?? '/', given);
  const host = hostIn(base, place.directory, properties);
  if (!host && !(host === undefined && isSameDirectory(join(base, 'webapps'), place.directory)))
    return undefined;
  const outputs = [1, 2].flatMap((fd) => orNothing(() => readlinkSync(`/proc/${pid}/fd/${fd}`)) ?? []);
  return { base, host, pid, outputs: [...new Set(outputs.filter((path) => path.startsWith('/')))] };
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
    for (const pid of orNothing(() => readdirSync('/proc')) ?? []) {
      const running = /^\d+$/.test(pid) ? runningAs(pid, this.place) : undefined;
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
    return [...files].filter((path) => orNothing(() => (accessSync(path, constants.R_OK), true)));
  };
}
