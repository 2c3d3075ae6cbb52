import { existsSync, lutimesSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { forSystem } from '../../../src/repository/disk/tree.js';
import type { LogFollower } from '../log-follower.js';
import { cannotTell, look, taken, type Verdict } from '../profile.js';
import { AppWatch, type Outcome } from './app-watch.js';
import { isDescriptor, isWar, stemOf, type App } from './apps.js';
import { clashOf, contextsIn, staleUsersOf } from './contexts.js';
import { TO_KEEP, TO_LOG, TO_SCAN, type Installation, type JettyFinder } from './installation.js';
import { isOldCopy, outdateJsps } from './unpacked.js';

/** Jetty takes a change when two scans, a second apart at least, find it the same. What it logs sooner is about the version before. */
const TOO_SOON_MS = 600;
const SLACK_MS = 700;
const CLEAN_UP_MS = 5_000;
/** For a Jetty that is not seen to run. It may do so in another container. */
const PICKUP_MS = 10_000;
const [POLL_MS, SEARCH_MS] = [100, 500];

export interface VerdictParts {
  readonly directory: string;
  readonly finder: JettyFinder;
  readonly log: LogFollower;
  /** By process and descriptor. Jetty 9 cannot stop an app again once it has rejected its descriptor. */
  readonly rejections: Map<string, 'down' | 'stuck'>;
  /** When the agent last switched this entry. */
  readonly switchedAtMs: (name: string) => number | undefined;
}

const stuckOn = (name: string) =>
  `Jetty can neither replace nor remove ${name} since it rejected a descriptor of that name; restart Jetty`;

/** Why a running Jetty does not look at the change, with the cure. */
function whyUnseen(jetty: Installation | undefined, { changed, present }: App, changedAtMs: number) {
  if (!jetty?.process || jetty.process.startedAtMs > changedAtMs) return undefined;
  const [main = '', name = ''] = [present[0], changed[0]];
  if (!jetty.hasDeployer)
    return `Jetty has no deployer, so it has not looked at ${name}; add its deploy module`;
  if (jetty.scanSeconds === 0)
    return `Jetty scans only when it starts, so it has not looked at ${name}; ${TO_SCAN} in ${jetty.iniPlace}, or restart Jetty in hooks.afterApply`;
  if (!jetty.watchesAll && isDescriptor(main) && !changed.some((each) => isDescriptor(each) || isWar(each)))
    return `Jetty reloads ${name} only when ${main} changes; change that too, or restart Jetty in hooks.afterApply`;
  return undefined;
}

/** Throws if Jetty does not serve this version. Otherwise says what keeps that from being sure. */
function judge({ directory, finder }: VerdictParts, app: App, outcome: Outcome): string | null {
  const name = app.changed[0] ?? '';
  if (outcome.type === 'dropped') throw new Error(stuckOn(name));
  if (outcome.type === 'failed')
    throw new Error(`Jetty failed to deploy ${name}: ${outcome.cause ?? 'see its log'}`);
  if (outcome.type !== 'started') return null;
  const war = app.changed.find(isWar);
  const stats = war === undefined ? undefined : look(directory, war);
  const root = outcome.root && (finder.find()?.process?.reach(outcome.root) ?? outcome.root);
  if (war !== undefined && stats?.isFile() && root && isOldCopy(root, stemOf(war), stats))
    throw new Error(
      `Jetty has not unpacked ${war}, and serves the older ${outcome.root ?? ''}; remove that directory`,
    );
  if (root && finder.find()?.process && outcome.root?.endsWith('/webapp/') && !existsSync(root))
    throw new Error(`Jetty has deleted what it had just unpacked of ${name}; ${TO_KEEP}`);
  // The old version may have compiled one again since the switch.
  if (war !== undefined && root) outdateJsps(root);
  const { source } = outcome;
  if (war !== undefined && source !== undefined && isWar(source) && !app.sources.includes(source))
    return `Jetty serves ${source} in the place of ${war}; name ${war} in ${app.present[0] ?? ''}`;
  const removed = app.changed.find((each) => /\.properties$/i.test(each) && !look(directory, each));
  return removed === undefined ? null : `Jetty keeps the values of ${removed} until it restarts; restart it`;
}

/** Resolves to null if Jetty's log shows that it took the change, and otherwise to why that is unknown. */
async function awaitApp(parts: VerdictParts, app: App, timeoutMs: number, signal: AbortSignal) {
  const { directory, finder, log, rejections, switchedAtMs } = parts;
  const { changed, present } = app;
  const name = changed[0] ?? '';
  // What was removed by hand has left its time on the directory.
  const timeOf = (each: string) =>
    look(directory, each)?.ctimeMs ?? switchedAtMs(each) ?? look(directory, '.')?.ctimeMs ?? 0;
  const changedAtMs = Math.max(...changed.map(timeOf));
  log.observe();
  let reader = log.sinceTime(changedAtMs + (present.length > 0 ? TOO_SOON_MS : 0));
  let watch = new AppWatch(app);
  let isAlive = false;
  for (const startMs = performance.now(); ; await sleep(POLL_MS, undefined, { signal })) {
    const [jetty, nowMs] = [finder.find(SEARCH_MS), performance.now()];
    const againMs = 2000 * (jetty?.scanSeconds ?? 1) + SLACK_MS;
    for (const { text } of reader?.read() ?? []) {
      watch.hear(text, nowMs);
      isAlive = true;
    }
    const outcome = watch.outcome(nowMs, againMs, jetty?.wipesNewVersions ? CLEAN_UP_MS : 0);
    const key = `${jetty?.process?.pid ?? ''} ${stemOf(name)}`;
    const before = rejections.get(key);
    if (outcome?.type === 'dropped') rejections.set(key, 'stuck');
    else if (outcome?.type === 'failed' && outcome.isRejection && !before) rejections.set(key, 'down');
    if (outcome?.type === 'dropped' && before === 'down' && present[0] !== undefined) {
      // It starts the app at the next change. Without one, a rollback from a bad descriptor would leave it down.
      log.observe();
      [reader, watch] = [log.sinceTime(Date.now()), new AppWatch(app)];
      lutimesSync(forSystem(`${directory}/${present[0]}`), new Date(), new Date());
    } else if (outcome?.type === 'dropped' && before === 'down') return null;
    else if (outcome) {
      if (watch.hasBegun && outcome.type === 'started') rejections.delete(key);
      return judge(parts, app, outcome) ?? (rejections.get(key) === 'stuck' ? stuckOn(name) : null);
    }

    const elapsedMs = nowMs - startMs;
    if (watch.isAtWork && elapsedMs > timeoutMs)
      throw new Error(`Jetty has not started ${name} in ${timeoutMs} ms`);
    if (watch.isAtWork || (watch.isPending && elapsedMs <= timeoutMs)) continue;
    const unseen = whyUnseen(jetty, app, changedAtMs);
    if (unseen !== undefined) return unseen;
    // One that is starting may have yet to open its log.
    const isStarting = Date.now() - (jetty?.process?.startedAtMs ?? 0) < SEARCH_MS * 6;
    if (!reader)
      return `${name} changed before the agent started, so Jetty's log was not followed; deploy it again`;
    if (!reader.hasFiles && !isStarting)
      return `Jetty's log was not found, so nothing says what it made of ${name}; ${TO_LOG}`;
    // Jetty says nothing of removing an app that it never had.
    const patienceMs =
      present.length > 0 && (jetty?.process ?? isAlive) ? timeoutMs : Math.max(PICKUP_MS, againMs);
    if (elapsedMs <= Math.min(patienceMs, timeoutMs)) continue;
    return jetty?.process
      ? `Jetty's log says nothing of ${name}, so it may be busy; raise the timeout, or have org.eclipse.jetty log at INFO, and set "serverLog" to that log`
      : `Jetty's log says nothing of ${name}; start Jetty, and ${TO_SCAN}`;
  }
}

export async function awaitVerdicts(
  parts: VerdictParts,
  paths: readonly string[],
  apps: readonly App[],
  timeoutMs: number,
  signal: AbortSignal,
): Promise<Verdict[]> {
  // The first that fails ends the others.
  const over = new AbortController();
  const either = AbortSignal.any([signal, over.signal]);
  const whys = await Promise.all(apps.map((app) => awaitApp(parts, app, timeoutMs, either))).finally(() =>
    over.abort(),
  );
  const { directory, finder, log } = parts;
  const startedAtMs = finder.find()?.process?.startedAtMs ?? 0;
  const contexts =
    apps.length > 0
      ? contextsIn(
          directory,
          log.tail(startedAtMs).map(({ text }) => text),
        )
      : [];
  const stale = staleUsersOf(directory, paths, startedAtMs);
  const verdicts = apps.flatMap(({ changed, present }, at) => {
    const clash = clashOf(contexts, present[0] ?? '');
    const why = whys[at] ?? (clash && `${clash.message}; ${clash.cure}`);
    return changed.map((name) => (why === undefined ? taken(name) : cannotTell(name, why)));
  });
  return [
    ...Array.from(stale, ([name, why]) => cannotTell(name, why)),
    ...verdicts.filter(({ deployment }) => !stale.has(deployment)),
  ];
}
