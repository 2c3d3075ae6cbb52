import { realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { deploymentOf } from '../../src/repository/path.js';
import { LogFollower, logsAt, type LogReader } from './log-follower.js';
import { askNginx, askNginxVersion, typoIn, typoInStaged } from './nginx/command.js';
import { NginxConfig } from './nginx/config.js';
import {
  ASK_BUILD,
  buildFrom,
  errorLogOf,
  isAtWork,
  runningMasters,
  whyShared,
  workersOf,
  type Master,
  type NginxBuild,
} from './nginx/processes.js';
import { WrittenNames } from './nginx/written.js';
import { cannotTell, taken, type Profile, type ProfileParts, type Verdict } from './profile.js';

const RELOAD = 'nginx -t && nginx -s reload';
/** A stopped nginx reads the config at its start. One that the agent cannot see may still be reached. */
const RELOAD_IF_RUNNING = 'nginx -t && { nginx -s reload 2>/dev/null || true; }';
/** Only to empty `open_file_cache`, which time does too. */
const RELOAD_IF_ALLOWED = 'nginx -s reload 2>/dev/null || true';
/** nginx counts a cached file's age in whole seconds. */
const CACHE_SLACK_MS = 1_000;
const POLL_MS = 50;
/** How long a master must have been at rest with its old workers, after the agent's signal and after the user's hook. */
const [REST_MS, OWN_HOOK_REST_MS] = [1_000, 3_000];
const MOST_RELOADS = 1_000;

/** The nginx whose config lies in the content directory, or includes from it. */
export interface Instance {
  readonly config: NginxConfig;
  readonly master: Master | undefined;
  /** What its relative paths start from. */
  readonly prefix: string;
}

/** That of the `nginx` on the PATH if it fits, and otherwise any that runs. */
export function findInstance(build: NginxBuild, fits: (instance: Instance) => boolean): Instance | undefined {
  const masters = runningMasters(build);
  const mains = new Set([build.main ?? [], masters.map(({ main }) => main)].flat());
  const found = [...mains].map((main) => {
    const master = masters.find((each) => each.main === main);
    return { config: new NginxConfig(main), master, prefix: master?.prefix ?? build.defaultPrefix };
  });
  const fitting = found.filter(fits);
  return fitting.find(({ master }) => master) ?? fitting[0];
}

/** The running nginx that serves files of the directory from an `open_file_cache`. */
export const findCaching = (build: NginxBuild, real: string): Instance | undefined =>
  findInstance(
    build,
    ({ config, master, prefix }) =>
      master !== undefined && config.openFileMs !== undefined && config.serves(real, prefix),
  );

/** How things stood just before nginx was told of a change. */
interface Reload {
  readonly main: string | undefined;
  readonly workers: readonly number[];
  readonly log: LogReader | undefined;
  /** The agent has signalled it, so workers that stay mean a refusal. */
  readonly signalled: boolean;
}

/** Files are served at once. What nginx reads with its config needs a test and a reload, and new workers are its yes. */
export function nginx({ directory, database, serverLog }: ProfileParts): Profile {
  let known: NginxBuild | undefined;
  let installed: NginxBuild | undefined;
  const reloads = new Map<string, Reload>();
  /** For the last turn's served files, if an `open_file_cache` holds them. */
  let flush: Reload | undefined;
  const written = new WrittenNames(directory, database, () => {
    const namesOf = ({ config, prefix }: Instance) =>
      config.writtenIn(directory, prefix).map(({ path }) => path);
    const build = known ?? (installed ??= buildFrom(askNginxVersion()));
    const instance = findInstance(
      { ...build, main: build.main ?? resolve(build.defaultPrefix, build.defaultMain) },
      (each) => namesOf(each).length > 0,
    );
    return instance ? namesOf(instance) : [];
  });

  async function survey(paths: readonly string[]) {
    const build = known?.main === undefined ? (known = buildFrom(await askNginx(ASK_BUILD))) : known;
    const real = realpathSync(directory);
    const instance = findInstance(build, ({ config }) => config.tracer.reaches(real));
    const isConfig = (path: string) =>
      instance?.config.tracer.dependsOn(`${real}/${path}`) === true ||
      (!instance?.config.isWhole && path.endsWith('.conf'));
    const loaded = paths.filter(isConfig);
    const served = paths.filter((path) => !isConfig(path));
    const caching = served.length > 0 ? findCaching(build, real) : undefined;
    return { build, real, instance, loaded, served, caching };
  }

  function logOf(master: Master): LogReader | undefined {
    const follower = new LogFollower(directory, () =>
      serverLog ? logsAt(serverLog, /error.*\.log$/) : errorLogOf(master),
    );
    follower.observe();
    return follower.sinceTime(Infinity);
  }

  /** Null once it has taken the config, and otherwise why that cannot be told. `nginx -s reload` exits 0 either way. */
  async function outcomeOf(
    { main, workers, log, signalled }: Reload,
    timeoutMs: number,
    signal: AbortSignal,
  ) {
    if (main === undefined || !known)
      return "no nginx config that the agent can read includes it, so nothing says that nginx has loaded it; put the right nginx on the agent's PATH";
    const startMs = performance.now();
    let [restingSinceMs, complaint, workMs] = [startMs, '', 0];
    for (; ; await sleep(POLL_MS, undefined, { signal })) {
      const master = runningMasters(known).find((each) => each.main === main);
      const atWork = master && isAtWork(master);
      const now = master ? workersOf(master) : [];
      if (master && now.length > 0 && !now.some((pid) => workers.includes(pid)))
        return whyShared(master) ?? null;
      for (const { text } of log?.read() ?? [])
        complaint ||= new RegExp(`\\[emerg\\] ${master?.pid ?? 0}#\\d+: (.*)`).exec(text)?.[1] ?? '';
      if (!master && workers.length === 0)
        return 'nginx is not running, so it has not loaded the new config; start it';
      // On a busy machine the old workers may be slow to hear that they are replaced.
      const isUnderWay = atWork !== false || now.some((pid) => !workers.includes(pid));
      if (master && isUnderWay) restingSinceMs = performance.now();
      if (atWork) workMs += POLL_MS;
      const isLate = performance.now() - startMs > timeoutMs;
      if (!isLate && performance.now() - restingSinceMs < (signalled ? REST_MS : OWN_HOOK_REST_MS)) continue;
      if (!master) throw new Error('nginx has stopped since the config changed');
      if (complaint) throw new Error(`nginx has refused the new config: ${complaint}`);
      if (signalled || workMs >= REST_MS)
        throw new Error(
          `nginx has started no workers with the new config; its error log says why, as for a port in use${known.main === main ? '' : `. The nginx on the PATH is not the one that runs ${main}, so set hooks.afterApply`}`,
        );
      const typo = known.main === main ? typoIn(await askNginx(['-t'])) : undefined;
      if (typo) throw new Error(`nginx refuses the new config: ${typo}`);
      return 'nginx still runs its old workers, so it has not loaded the new config; have hooks.afterApply reload it for these paths, or take that hook out';
    }
  }

  /** Null once no worker has an old file open, and otherwise why that cannot be told. */
  async function outcomeOfCache({ config }: Instance, timeoutMs: number, signal: AbortSignal) {
    const [startMs, reload, validMs = 0] = [performance.now(), flush, config.openFileMs];
    flush = undefined;
    // A reload that fails is not the fault of these files.
    if (reload && (await outcomeOf(reload, timeoutMs, signal).catch(() => 'refused')) === null) return null;
    if (validMs > timeoutMs)
      return `nginx has not reloaded, and may serve the old files from its open_file_cache for ${validMs / 1000} s; let the agent or hooks.afterApply reload it, or set open_file_cache_valid to ${Math.floor(timeoutMs / 1000)}s or less`;
    await sleep(Math.max(0, startMs + validMs + CACHE_SLACK_MS - performance.now()), undefined, { signal });
    return null;
  }

  return {
    owns: (name) => written.has(name),

    async vet(paths, preview) {
      const { build, real, instance, loaded } = await survey(paths);
      const { main } = build;
      if (loaded.length === 0 || main === undefined || instance?.config.main !== main) return;
      await preview(async (staged) => {
        const typo = await typoInStaged(
          main,
          [real, directory],
          staged === directory ? real : staged,
          (config) => written.expect(config, instance.prefix),
        );
        if (typo) throw new Error(`nginx refuses the new config: ${typo}`);
      });
    },

    async reloadCommand(paths, replaced) {
      const { build, instance, loaded, served, caching } = await survey(paths);
      const master = instance?.master;
      for (const name of new Set(paths.map(deploymentOf))) reloads.delete(name);
      flush = caching?.master && {
        main: caching.config.main,
        workers: workersOf(caching.master),
        log: undefined,
        signalled: !replaced,
      };
      if (loaded.length === 0)
        return caching && caching.config.main === build.main
          ? { command: RELOAD_IF_ALLOWED, paths: served }
          : undefined;
      const reload = {
        main: instance?.config.main,
        workers: master ? workersOf(master) : [],
        log: master && logOf(master),
        signalled: master !== undefined && !replaced,
      };
      for (const path of loaded) reloads.set(deploymentOf(path), reload);
      for (const name of [...reloads.keys()].slice(0, -MOST_RELOADS)) reloads.delete(name);
      return { command: instance && !master ? RELOAD_IF_RUNNING : RELOAD, paths: loaded };
    },

    async reloaded(paths, timeoutMs, signal) {
      const { loaded, served, caching } = await survey(paths);
      const unseen = new Set(loaded.map(deploymentOf).filter((name) => !reloads.has(name)));
      const verdicts: Verdict[] = [...unseen].map((name) =>
        cannotTell(
          name,
          `the agent has not seen nginx reload for ${name}; deploy a change to it, or reload nginx yourself`,
        ),
      );
      const outcomes = new Map<Reload, string | null>();
      for (const name of new Set(paths.map(deploymentOf))) {
        const reload = reloads.get(name);
        if (!reload) continue;
        if (!outcomes.has(reload)) outcomes.set(reload, await outcomeOf(reload, timeoutMs, signal));
        const why = outcomes.get(reload);
        verdicts.push(why ? cannotTell(name, why) : taken(name));
      }
      const why = caching && (await outcomeOfCache(caching, timeoutMs, signal));
      if (!why) return verdicts;
      const cached = new Set(served.map(deploymentOf));
      return [
        ...verdicts.filter(({ deployment }) => !cached.has(deployment)),
        ...Array.from(cached, (name) => cannotTell(name, why)),
      ];
    },
  };
}
