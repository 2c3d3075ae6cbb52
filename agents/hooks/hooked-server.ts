import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { devNull } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../../src/base/errors.js';
import type { CheckPlan } from '../../src/cluster/release-schemas.js';
import type { AppServer, Assurance, RunningHook, ServerChange } from '../../src/release/app-server.js';
import { GENERAL_CHECK } from '../../src/release/checks.js';
import { matching } from '../../src/repository/ignore-rules.js';
import { toBytes } from '../../src/repository/path.js';
import type { Config } from '../config/check-config.js';
import type { Hook } from '../config/server-schema.js';
import type { Profile } from '../profiles/profile.js';
import { awaitSteadyPass, mentions, probeUrl } from './health-check.js';
import { runCommand } from './run-command.js';

const DEFAULT_HOLD_MS = 3_000;
/** A short timeout must not fail a healthy node that is busy for a moment. */
const LEAST_PROBE_MS = 5_000;
const LEAST_RELOAD_MS = 30_000;
const OBSERVE_MS = 500;

type Check = Omit<NonNullable<Config['healthCheck']>, 'interval' | 'deployments'>;

/** By name. A deployment's check takes the section's times, unless it has its own. */
function checksOf({ healthCheck: general }: Config): Map<string, Check> {
  if (!general) return new Map();
  const own = Object.entries(general.deployments ?? {}).map(
    ([name, { timeout = general.timeout, holdTime = general.holdTime, ...check }]) =>
      [name, { ...check, timeout, holdTime }] as const,
  );
  return new Map<string, Check>([
    ...((general.url ?? general.command) ? [[GENERAL_CHECK, general] as const] : []),
    ...own,
  ]);
}

/** Only the new version can give the answer that the check wants. */
const provesVersion = ({ versionFile }: Check, { paths }: ServerChange) =>
  versionFile !== undefined && paths.includes(versionFile);

/** The app server as this node's hooks, health checks and profile reach it. */
export class HookedServer implements AppServer {
  readonly directory: string;
  readonly drains: boolean;
  readonly running = new Set<RunningHook>();
  readonly #checks: Map<string, Check>;

  constructor(
    private readonly config: Config,
    private readonly profile: Profile,
    private readonly signal: AbortSignal,
  ) {
    const { dir, hooks } = config;
    this.directory = dir;
    this.drains = (hooks.drain?.length ?? 0) > 0;
    this.#checks = checksOf(config);
  }

  get plan(): CheckPlan {
    const all = Array.from(this.#checks, ([name, { paths = null }]) => ({ name, paths }));
    const general = all.find(({ name }) => name === GENERAL_CHECK);
    return {
      general: general ? { paths: general.paths } : null,
      deployments: all.filter((each) => each !== general),
    };
  }

  /** A server that is told of a change also says how it took it. */
  #asksProfile(checks: readonly Check[]): boolean {
    return checks.length > 0 || (this.profile.tell ?? this.profile.reloadCommand) !== undefined;
  }

  /** Lets the profile watch its server between releases. */
  observe(): void {
    const { observe } = this.profile;
    if (!observe || !this.#asksProfile([...this.#checks.values()])) return;
    observe();
    const timer = setInterval(observe, OBSERVE_MS).unref();
    this.signal.addEventListener('abort', () => clearInterval(timer));
  }

  #holdMsOf({ holdTime }: Check): number {
    return holdTime ?? this.profile.holdMs ?? DEFAULT_HOLD_MS;
  }

  #reloadMs(checks: readonly Check[]): number {
    const timeouts = checks.length > 0 ? checks.map(({ timeout }) => timeout) : [this.config.hooks.timeout];
    return Math.max(LEAST_RELOAD_MS, ...timeouts);
  }

  /** The longest that all of it may take for one turn; null if there is nothing to do. */
  get gateMs(): number | null {
    const { hooks, rollout } = this.config;
    const afterApply = hooks.afterApply ?? [this.profile.vet, this.profile.reloadCommand].filter(Boolean);
    const commands = [hooks.beforeApply, hooks.drain, afterApply, hooks.restore].flatMap(
      (each): readonly unknown[] => each ?? [],
    );
    const checks = [...this.#checks.values()];
    // One try before the turn, and one that begins as the timeout ends.
    const checkMs = Math.max(0, ...checks.map((check) => 3 * check.timeout + this.#holdMsOf(check)));
    const reloadMs = this.#asksProfile(checks) ? this.#reloadMs(checks) + (this.profile.busyMs ?? 0) : 0;
    return Math.ceil(commands.length * hooks.timeout + checkMs + reloadMs + rollout.drainTime) || null;
  }

  async beforeApply(change: ServerChange, preview: Parameters<AppServer['beforeApply']>[1]): Promise<void> {
    const due = this.#due(this.config.hooks.beforeApply ?? [], change);
    if (due.length > 0)
      await preview((staged) => this.#run('beforeApply', due, { DEPLOYSYNC_STAGED_DIR: staged }));
    const { hooks, rollout } = this.config;
    if (!hooks.afterApply && rollout.batchSize !== 1) await this.profile.vet?.(change.paths, preview);
  }

  beforeSwitch(paths: readonly string[]): void {
    this.profile.beforeSwitch?.(paths);
  }

  async afterApply(change: ServerChange): Promise<void> {
    this.profile.tell?.(change.paths);
    const { afterApply: own } = this.config.hooks;
    const reload = await this.profile.reloadCommand?.(change.paths, own !== undefined);
    const usual = reload ? [{ command: reload.command, change: { ...change, paths: reload.paths } }] : [];
    await this.#run('afterApply', own ? this.#due(own, change) : usual);
  }

  drain(change: ServerChange): Promise<void> {
    return this.#run(
      'drain',
      (this.config.hooks.drain ?? []).map(({ command }) => ({ command, change })),
    );
  }

  restore(change: ServerChange): Promise<void> {
    return this.#run(
      'restore',
      (this.config.hooks.restore ?? []).map(({ command }) => ({ command, change })),
    );
  }

  /** One try of a check, which resolves to the answer's body if it has one. */
  #tryOf({ url, command = '', timeout }: Check, change: ServerChange, signal: AbortSignal, file?: string) {
    const timeoutMs = Math.max(LEAST_PROBE_MS, timeout);
    if (url) return () => probeUrl(new URL(url), timeoutMs, signal);
    const variables = this.#variables('healthCheck', change, file);
    // Only a turn waits for its check.
    const running = file === undefined ? undefined : this.running;
    return () =>
      runCommand(command, { cwd: this.config.hooks.cwd, timeoutMs, signal, variables, running }).then(
        () => '',
      );
  }

  async probe(name: string, change: ServerChange): Promise<void> {
    const check = this.#checks.get(name);
    if (check) await this.#tryOf(check, { ...change, paths: [] }, this.signal)();
  }

  async awaitHealth(
    change: ServerChange,
    { all, fresh }: Parameters<AppServer['awaitHealth']>[1],
    signal: AbortSignal,
  ): Promise<Assurance> {
    const checks = all.flatMap((name) => this.#checks.get(name) ?? []);
    const reloaded = this.#asksProfile(checks) ? this.profile.reloaded : undefined;
    const verdicts = (await reloaded?.(change.paths, this.#reloadMs(checks), signal)) ?? [];
    const unknown = verdicts.filter(({ whyUnknown }) => whyUnknown !== null);
    // The first that fails ends the others.
    const over = new AbortController();
    const either = AbortSignal.any([signal, over.signal]);
    try {
      await Promise.all(checks.map((check) => this.#awaitPass(check, change, either)));
    } catch (error) {
      const hint = unknown[0]?.whyUnknown;
      throw hint ? new Error(`${messageOf(error)}; ${hint}`, { cause: error }) : error;
    } finally {
      over.abort();
    }
    const unproven = unknown.find(({ deployment, onlyNewAnswers }) => {
      const name = this.#checks.has(deployment) ? deployment : GENERAL_CHECK;
      const check = all.includes(name) ? this.#checks.get(name) : undefined;
      if (!check) return true;
      if (fresh.includes(name) || provesVersion(check, change)) return false;
      // What a command asks is not known, and neither is what a proxy makes of a deployment's own URL.
      if (name === deployment || check.url === undefined) return onlyNewAnswers === undefined;
      return !onlyNewAnswers?.(new URL(check.url).pathname);
    });
    return {
      passed: checks.length > 0 || (verdicts.length > 0 && !unproven),
      whyUnchecked: unproven?.whyUnknown ?? undefined,
    };
  }

  async #awaitPass(check: Check, change: ServerChange, signal: AbortSignal): Promise<void> {
    const { versionFile, timeout: timeoutMs, holdTime = 0 } = check;
    // Checks of several turns can run at once.
    const attempt = this.#tryOf(
      check,
      change,
      signal,
      `healthCheck-${[...this.#checks.values()].indexOf(check)}`,
    );
    const probe = async () => {
      const body = await attempt();
      if (versionFile === undefined) return;
      if (!mentions(body, readFileSync(join(this.directory, versionFile), 'utf8').trim()))
        throw new Error(`the answer lacks the text of ${versionFile}, so it is the old version's`);
    };
    const holdMs = provesVersion(check, change) ? holdTime : this.#holdMsOf(check);
    await awaitSteadyPass(probe, { timeoutMs, holdMs }, signal);
  }

  #due(hooks: readonly Hook[], change: ServerChange) {
    return hooks
      .map(({ command, paths = this.config.hooks.paths }) => ({
        command,
        change: { ...change, paths: matching(change.paths, paths) },
      }))
      .filter((hook) => hook.change.paths.length > 0);
  }

  async #run(name: string, due: { command: string; change: ServerChange }[], more = {}): Promise<void> {
    const { cwd, timeout: timeoutMs } = this.config.hooks;
    for (const { command, change } of due) {
      const variables = { ...this.#variables(name, change), ...more };
      try {
        await runCommand(command, { cwd, timeoutMs, signal: this.signal, variables, running: this.running });
      } catch (error) {
        throw new Error(`${name} ${messageOf(error)}`, { cause: error });
      }
    }
  }

  /** The paths go in a file, one a line, since there may be more than an environment holds. */
  #variables(
    name: string,
    { revision, paths, returning }: ServerChange,
    list = name,
  ): Record<string, string> {
    const { stateDir, dir, name: node } = this.config;
    // A full disk must keep neither a check from running nor a node from returning to service.
    const file = paths.length === 0 ? devNull : join(stateDir, 'hooks', `${list}.txt`);
    if (paths.length > 0) {
      mkdirSync(join(stateDir, 'hooks'), { recursive: true });
      const lines = paths.map((path) => `${path.replaceAll('\\', '\\\\').replaceAll('\n', '\\n')}\n`);
      writeFileSync(file, Buffer.concat(lines.sort().map(toBytes)));
    }
    return {
      DEPLOYSYNC_HOOK: name,
      DEPLOYSYNC_NODE: node,
      DEPLOYSYNC_DIR: dir,
      DEPLOYSYNC_REVISION: String(revision.number),
      DEPLOYSYNC_REVISION_ID: revision.id,
      DEPLOYSYNC_CHANGES_FILE: file,
      DEPLOYSYNC_ROLLBACK: returning || revision.cause === 'rollback' ? '1' : '',
    };
  }
}
