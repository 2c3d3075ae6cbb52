import type { Problem } from '../../src/base/problems.js';
import { Cell } from '../../src/repository/index/database.js';
import { deploymentOf, isAtOrBelow } from '../../src/repository/path.js';
import { attempt } from './java-processes.js';
import { cannotTell, look, type Profile, type ProfileParts } from './profile.js';
import { Markers } from './wildfly/markers.js';
import { deployableOf, isMarker, namesakeOf, scannedPaths, type Deployable } from './wildfly/names.js';
import { DeployRequest, UndeployRequest, type Progress, type Request } from './wildfly/requests.js';
import { failureIn, ServerLog } from './wildfly/server-log.js';
import { withSideEffects } from './wildfly/side-effects.js';
import { awaitVerdicts, BUSY_MS } from './wildfly/verdicts.js';

/** No deployment can have this name. */
const SKIPPED = 'WEB-INF';
const FAILURES_MS = 5_000;
const MOST_FAILURES = 20;
const MOST_ANSWERS = 10_000;

const namesToAsk = (all: readonly Deployable[]) =>
  all.flatMap(({ name, obstacle }) => (obstacle === null ? name : []));

export function wildfly(parts: ProfileParts): Profile {
  const { directory, database, owner } = parts;
  const log = new ServerLog(parts);
  const markers = new Markers(directory, owner);
  const requests = new Map<string, Request>();
  /** How the last request for each deployment has ended. */
  const answers = new Map<string, Progress>();
  let askedAtMs = 0;
  /** The mtime of the packed archive that was last asked for. */
  const mtimes = new Map<string, number>();
  /** Those that must be asked for again once an earlier version is through, even if the agent restarts. */
  const behind = new Cell<string[]>(database, 'wildfly-behind', []);

  function deployablesOf(paths: readonly string[]): Deployable[] {
    const found = new Map<string, string | null>();
    // What has lost its `.skipdeploy` is due. What has got one is left as it is.
    const freed = (path: string) => (look(directory, path) ? path : path.replace(/\.skipdeploy$/, ''));
    for (const path of paths) {
      const deployable = deployableOf(path.endsWith('.skipdeploy') ? freed(path) : path);
      if (deployable) found.set(deployable.name, deployable.obstacle);
    }
    // A `.dodeploy` by hand deploys any name.
    for (const name of new Set(paths.map(deploymentOf)))
      if (markers.get(name, 'deployed')) found.set(name, null);
    const gone = [...found.keys()].filter((name) => !look(directory, name));
    const scanned = gone.length > 0 ? scannedPaths(directory) : [];
    // What has gone may have taken the place of another of its name.
    for (const other of gone.flatMap((name) => namesakeOf(name, scanned) ?? [])) found.set(other, null);
    return [...found].flatMap(([name, obstacle]): Deployable | [] => {
      if (!look(directory, name)) return obstacle === null ? { name, obstacle } : [];
      const skipped = `WildFly was not asked for ${name}; undeploy ${name}.skipdeploy to have it deployed`;
      return { name, obstacle: markers.get(name, 'skipdeploy') ? skipped : obstacle };
    });
  }

  function clashesAmong(names: readonly string[]): Map<string, string> {
    const scanned = names.length > 0 ? scannedPaths(directory) : [];
    const pairs = names.map((name) => [name, look(directory, name) && namesakeOf(name, scanned)] as const);
    return new Map(pairs.flatMap(([name, other]) => (other ? [[name, other]] : [])));
  }

  function requestFor(name: string): Request {
    const [stats, deployed, mtimeBefore] = [
      look(directory, name),
      markers.get(name, 'deployed'),
      mtimes.get(name),
    ];
    mtimes.delete(name);
    if (!stats) return new UndeployRequest(markers, name);
    // The ctime of anything else does not say when it arrived.
    if (!stats.isFile() || name.includes('/')) return new DeployRequest(markers, name);
    mtimes.set(name, stats.mtimeMs);
    // The scanner takes a packed archive by itself, and may have been quicker. `.deployed` gets the mtime of what it took.
    const hasItsMtime = (mtimeMs = NaN) => Math.abs(mtimeMs - stats.mtimeMs) < 1;
    const isTaken =
      (deployed?.ctimeMs ?? 0) > stats.ctimeMs &&
      hasItsMtime(deployed?.mtimeMs) &&
      !hasItsMtime(mtimeBefore) &&
      !markers.progressOf(name) &&
      !markers.get(name, 'dodeploy');
    return isTaken ? { step: () => 'done' } : new DeployRequest(markers, name, stats.ctimeMs);
  }

  function tidy(): void {
    if (![...requests.values()].some((request) => request instanceof UndeployRequest)) markers.stopCounting();
  }

  function step(name: string): Progress {
    const progress = requests.get(name)?.step() ?? answers.get(name) ?? 'unanswered';
    if (progress === 'done' || typeof progress === 'object') {
      requests.delete(name);
      answers.set(name, progress);
      for (const old of answers.size > MOST_ANSWERS ? [...answers.keys()].slice(0, 1) : [])
        answers.delete(old);
      tidy();
    }
    if (behind.value.includes(name) !== (progress === 'behind')) {
      const others = behind.value.filter((other) => other !== name);
      attempt(() => behind.set(progress === 'behind' ? [...others, name] : others));
    }
    return progress;
  }

  function ask(name: string): void {
    askedAtMs = Date.now();
    answers.delete(name);
    requests.set(name, requestFor(name));
    step(name);
  }

  let idle = { names: [] as string[], atMs: -Infinity };

  function whyDown(name: string): string | undefined {
    if (!look(directory, name)) return undefined;
    if (markers.get(name, 'failed'))
      return `WildFly failed to deploy it: ${markers.failureOf(name)}; deploy a version that starts, or roll it back`;
    const isDue = ['deployed', 'dodeploy', 'isdeploying', 'pending', 'skipdeploy'].some((suffix) =>
      markers.get(name, suffix),
    );
    return markers.get(name, 'undeployed') && !isDue && !requests.has(name)
      ? `it was undeployed in WildFly, which does not serve it; create ${name}.dodeploy beside it on this node, or undeploy it`
      : undefined;
  }

  /** Also those that no release has waited for: at the server's start, after `--no-check`, or by WildFly's own CLI. */
  function problems(): Problem[] {
    if (performance.now() - idle.atMs > FAILURES_MS) {
      const names = scannedPaths(directory).flatMap(
        (path) => /^(.*)\.(?:failed|undeployed)$/s.exec(path)?.[1] ?? [],
      );
      const present = [...new Set(names)].filter((name) => look(directory, name));
      idle = { names: present.slice(0, MOST_FAILURES), atMs: performance.now() };
    }
    return idle.names.flatMap((path) => {
      const message = whyDown(path);
      return message === undefined ? [] : { code: 'server-refused' as const, path, message };
    });
  }

  return {
    // A scan skips names with a leading dot, and the search for markers at the server's start skips archives.
    hiddenName: '.deploysync/staging.jar',
    formerHiddenName: SKIPPED,
    serverFiles: (path, isDirectory) => isAtOrBelow(path, SKIPPED) || (!isDirectory && isMarker(path)),
    problems,
    busyMs: BUSY_MS,
    tell(paths) {
      const names = namesToAsk(deployablesOf(paths));
      const clashes = clashesAmong(names);
      for (const name of names) if (!clashes.has(name)) ask(name);
    },
    beforeSwitch: log.follower.beforeSwitch,
    observe() {
      log.follower.observe();
      for (const name of behind.value) if (!requests.has(name)) attempt(() => ask(name));
      for (const name of requests.keys()) attempt(() => step(name));
    },
    async reloaded(paths, timeoutMs, signal) {
      const all = deployablesOf(paths);
      const names = namesToAsk(all);
      const [clash] = clashesAmong(names);
      if (clash)
        throw new Error(
          `WildFly cannot have both ${clash.join(' and ')}, which it calls the same; rename one`,
        );
      for (const name of names) if (!requests.has(name) && !answers.has(name)) ask(name);
      const steps = new Map(names.map((name) => [name, () => step(name)]));
      const loggedFailure = () => failureIn(log.linesSince(names));
      const verdicts = await awaitVerdicts({ directory, askedAtMs, loggedFailure }, steps, timeoutMs, signal);
      // A server that starts later knows nothing of what is gone.
      for (const name of names)
        if (!look(directory, name) && step(name) === 'unanswered') requests.delete(name);
      tidy();
      return [
        ...withSideEffects(directory, log, verdicts, names),
        ...all.flatMap(({ name, obstacle }) => (obstacle === null ? [] : cannotTell(name, obstacle))),
      ];
    },
  };
}
