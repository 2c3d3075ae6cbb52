import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { AppServer, ServerChange } from '../../src/member/app-server.js';
import { messageOf } from '../../src/base/errors.js';
import { ignoreRules } from '../../src/repository/ignore-rules.js';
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

/** Those of the paths that gitignore-style patterns name; with no patterns, all. */
function matching(paths: readonly string[], patterns: readonly string[] | undefined): readonly string[] {
  if (!patterns) return paths;
  const matches = ignoreRules(patterns);
  return paths.filter((path) => matches(path, false) || matches(path, true));
}

/** The app server as this node's hooks, health check and profile reach it. */
export class HookedServer implements AppServer {
  readonly directory: string;
  readonly #afterApply: readonly Hook[];
  readonly #holdMs: number;

  constructor(
    private readonly config: Config,
    private readonly profile: Profile,
    private readonly signal: AbortSignal,
  ) {
    const { dir, hooks, healthCheck } = config;
    this.directory = dir;
    this.#afterApply = hooks.afterApply ?? profile.afterApply ?? [];
    this.#holdMs = healthCheck?.holdTime ?? profile.holdMs ?? DEFAULT_HOLD_MS;
  }

  get #reloadMs(): number {
    return Math.max(LEAST_RELOAD_MS, this.config.healthCheck?.timeout ?? this.config.hooks.timeout);
  }

  /** The longest that all of it may take for one revision; null if there is nothing to do. */
  get gateMs(): number | null {
    const { hooks, healthCheck } = this.config;
    const commands = (hooks.beforeApply?.length ?? 0) + this.#afterApply.length;
    const checkMs = healthCheck ? 2 * healthCheck.timeout + this.#holdMs : 0;
    const reloadMs = healthCheck || this.profile.tell ? this.#reloadMs : 0;
    return Math.ceil(commands * hooks.timeout + checkMs + reloadMs) || null;
  }

  async beforeApply(change: ServerChange, preview: Parameters<AppServer['beforeApply']>[1]): Promise<void> {
    const due = this.#due(this.config.hooks.beforeApply ?? [], change);
    if (due.length > 0)
      await preview((staged) => this.#run('beforeApply', due, { DEPLOYSYNC_STAGED_DIR: staged }));
  }

  async afterApply(change: ServerChange): Promise<void> {
    this.profile.tell?.(change.paths);
    await this.#run('afterApply', this.#due(this.#afterApply, change));
  }

  async awaitHealth(change: ServerChange, signal: AbortSignal): Promise<void> {
    const { healthCheck: check, dir, hooks } = this.config;
    const checked = check !== undefined && matching(change.paths, check.paths).length > 0;
    // A server that is told of a change also says how it took it.
    if (checked || this.profile.tell) await this.profile.reloaded?.(change.paths, this.#reloadMs, signal);
    if (!checked) return;
    const { url, command = '', versionFile, timeout: timeoutMs } = check;
    const probeMs = Math.max(LEAST_PROBE_MS, timeoutMs);
    const manner = {
      cwd: hooks.cwd,
      timeoutMs: probeMs,
      signal,
      variables: url ? {} : this.#variables('healthCheck', change),
    };
    const probe = async () => {
      if (!url) return runCommand(command, manner);
      const body = await probeUrl(new URL(url), probeMs, signal);
      if (versionFile !== undefined && !mentions(body, readFileSync(join(dir, versionFile), 'utf8').trim()))
        throw new Error(`the answer lacks the text of ${versionFile}, so it is the old version's`);
    };
    const proven = versionFile !== undefined && change.paths.includes(versionFile);
    await awaitSteadyPass(
      probe,
      { timeoutMs, holdMs: proven ? (check.holdTime ?? 0) : this.#holdMs },
      signal,
    );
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
        await runCommand(command, { cwd, timeoutMs, signal: this.signal, variables });
      } catch (error) {
        throw new Error(`${name} ${messageOf(error)}`, { cause: error });
      }
    }
  }

  /** The paths go in a file, one a line, since there may be more than an environment holds. */
  #variables(name: string, { revision, paths, returning }: ServerChange): Record<string, string> {
    const { stateDir, dir, name: node } = this.config;
    const file = join(stateDir, 'hooks', `${name}.txt`);
    mkdirSync(join(stateDir, 'hooks'), { recursive: true });
    const lines = paths.map((path) => `${path.replaceAll('\\', '\\\\').replaceAll('\n', '\\n')}\n`);
    writeFileSync(file, Buffer.concat(lines.sort().map(toBytes)));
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
