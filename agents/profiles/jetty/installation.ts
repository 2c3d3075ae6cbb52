import {
  accessSync,
  constants,
  existsSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  statSync,
} from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { assignmentsIn, attempt, isSameFile, javaProcesses, type JavaProcess } from '../java-processes.js';
import { logsAt } from '../log-follower.js';
import type { ProfileParts } from '../profile.js';

const DEBIAN_BASE = '/usr/share/jetty9';
const SEARCH_MS = 5_000;
/** `2026_12_24.jetty.log` from the module console-capture, and `jetty-console.log` from Debian's rsyslog rule. */
const USUAL_LOGS = /^(?!.*request).*(?:jetty|stderrout).*\.log$/;
const ANY_LOG = /^(?!.*request).*\.(?:log|out)$/;

export const TO_SCAN = 'set jetty.deploy.scanInterval=1';
export const TO_KEEP = 'set jetty.deploy.atomicRedeploy=false, or remove the directory work from JETTY_BASE';
export const TO_LOG =
  'add the module console-capture to Jetty, or set "serverLog" to the file that it logs to';

/** The Jetty that deploys from the content directory. */
export interface Installation {
  /** JETTY_BASE, as the agent reaches it. */
  readonly base: string;
  /** Undefined if it is not seen to run. */
  readonly process: JavaProcess | undefined;
  /** From 12.1 on it redeploys an app when any file or directory of that name changes. */
  readonly watchesAll: boolean;
  /** 0 if it scans only at its start. */
  readonly scanSeconds: number;
  readonly hasDeployer: boolean;
  /** Two versions share a directory in `work`, and the old one empties it as it stops, after the new one has started. */
  readonly wipesNewVersions: boolean;
  /** Where its settings are. */
  readonly iniPlace: string;
}

type Place = Pick<ProfileParts, 'directory' | 'owner' | 'serverLog'>;

function iniLinesIn(base: string): string[] {
  const names = attempt(() => readdirSync(join(base, 'start.d'))) ?? [];
  return ['start.ini', ...names.sort().flatMap((name) => (name.endsWith('.ini') ? `start.d/${name}` : []))]
    .flatMap((file) => attempt(() => readFileSync(join(base, file), 'utf8'))?.split('\n') ?? [])
    .filter((line) => !/^\s*(?:#|$)/.test(line));
}

function installationAt(given: string, directory: string, process?: JavaProcess): Installation | undefined {
  const { reach = (path: string) => path, args = [] } = process ?? {};
  const base = reach(given);
  const words = [...iniLinesIn(base), ...args];
  const settings = assignmentsIn(words);
  const monitored = ['webappsDir', 'monitoredPath', 'monitoredDir', 'monitoredDirName'].flatMap(
    (key) => settings.get(`jetty.deploy.${key}`) ?? [],
  );
  const isContent = (path: string) =>
    isSameFile(reach(path.startsWith('/') ? path : join(given, path)), directory);
  const paths = (monitored[0] ?? 'webapps').replaceAll('${jetty.base}/', '').split(',');
  if (words.length === 0 || !paths.some((path) => isContent(path.trim()))) return undefined;

  const starter = args.find((arg) => arg.endsWith('start.jar'));
  const home = settings.get('jetty.home') ?? (starter && dirname(starter));
  const hasModule = (name: string) => existsSync(join(reach(home ?? given), 'modules', `${name}.mod`));
  const isTwelve =
    hasModule('core-deploy') || words.some((word) => /\b(?:ee\d+|core|static)-deploy\b/.test(word));
  const scanSeconds = Number(settings.get('jetty.deploy.scanInterval') ?? (isTwelve ? 0 : 1));
  return {
    base,
    process,
    watchesAll: home === undefined ? isTwelve : hasModule('deployment-scanner'),
    scanSeconds: scanSeconds > 0 ? scanSeconds : 0,
    hasDeployer: words.some((word) => /^\s*--modules?=.*(?:deploy|demo)|deploy[\w-]*\.xml\s*$/.test(word)),
    wipesNewVersions:
      hasModule('deployer-standard') &&
      settings.get('jetty.deploy.atomicRedeploy') !== 'false' &&
      existsSync(join(base, 'work')),
    iniPlace: join(given, existsSync(join(base, 'start.ini')) ? 'start.ini' : 'start.d'),
  };
}

/** Any user can start a process that calls itself Jetty, and so name a log for the agent to believe. */
function isJetty({ args, uid }: JavaProcess, { directory, owner }: Place): boolean {
  const trusted = [0, process.getuid?.(), owner?.uid, attempt(() => statSync(directory).uid)];
  const isMain = (arg: string) =>
    /start\.jar$|^org\.eclipse\.jetty\.(?:xml\.XmlConfiguration|start\.Main)$/.test(arg);
  return trusted.includes(uid) && args.some(isMain);
}

/** Finds Jetty by its process, or else beside the content directory. */
export class JettyFinder {
  #found: Installation | undefined;
  #searchedAtMs = -Infinity;
  /** The files that its standard output and error last went to. */
  #outputs: readonly string[] = [];

  constructor(private readonly place: Place) {}

  /** It searches again once the last search is older than `ageMs`, or that Jetty has ended. */
  find(ageMs = SEARCH_MS): Installation | undefined {
    const { directory } = this.place;
    const pid = this.#found?.process?.pid;
    if (
      pid === undefined
        ? performance.now() - this.#searchedAtMs < ageMs
        : attempt(() => readFileSync(`/proc/${pid}/cmdline`).length)
    )
      return this.#found;
    this.#searchedAtMs = performance.now();
    const running = javaProcesses()
      .filter((each) => isJetty(each, this.place))
      .flatMap(
        (each) =>
          installationAt(
            resolve(each.cwd, assignmentsIn(each.args).get('jetty.base') ?? '.'),
            directory,
            each,
          ) ?? [],
      );
    const [process] = running.flatMap((each) => each.process ?? []);
    if (process) {
      const links = [1, 2].map((fd) => attempt(() => readlinkSync(`/proc/${process.pid}/fd/${fd}`)) ?? '');
      this.#outputs = links.filter((path) => path.startsWith('/')).map(process.reach);
    }
    const bases = [dirname(directory), DEBIAN_BASE];
    return (this.#found = running[0] ?? bases.flatMap((base) => installationAt(base, directory) ?? [])[0]);
  }

  /** Those that the agent's user may read. One that the running Jetty has never written to is not its log. */
  readonly logs = (): string[] => {
    const { serverLog } = this.place;
    const { base, process } = this.find() ?? {};
    const usual = [...(base === undefined ? [] : [join(base, 'logs')]), ...this.#outputs]
      .flatMap((place) => logsAt(place, USUAL_LOGS))
      .filter((path) => (attempt(() => statSync(path).mtimeMs) ?? 0) >= (process?.startedAtMs ?? 0) - 1000);
    const files = new Set(serverLog === undefined ? usual : logsAt(serverLog, ANY_LOG));
    return [...files].filter((path) => attempt(() => (accessSync(path, constants.R_OK), true)));
  };
}
