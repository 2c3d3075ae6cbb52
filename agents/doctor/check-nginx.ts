import { spawnSync } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { codeOf } from '../../src/base/errors.js';
import { matcherOf } from '../../src/repository/ignore-rules.js';
import type { Config } from '../config/check-config.js';
import { NGINX_MS } from '../profiles/nginx/command.js';
import { ASK_BUILD, buildFrom, whyShared } from '../profiles/nginx/processes.js';
import { findInstance, type Instance } from '../profiles/nginx.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, note, problem } = findingsOf('server');
const OWN_HOOK = 'or set "hooks.afterApply" to the command that tests and reloads it';

function maySignal(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return codeOf(error) !== 'EPERM';
  }
}

function* checkWritten({ dir, ignore }: Config, { config, prefix }: Instance): Generator<Finding> {
  const ignores = matcherOf(ignore);
  const directives = new Map(config.writtenIn(dir, prefix).map(({ path, directive }) => [path, directive]));
  for (const [path, directive] of directives) {
    const isDirectory = directive.endsWith('_path');
    if (ignores(path, isDirectory)) continue;
    const pattern = `/${path.replace(/\$\{?\w+\}?/g, '*')}${isDirectory ? '/' : '*'}`;
    const cure = `move it out of ${dir}, or add "${pattern}" to "ignore"`;
    yield /[/$]/.test(path)
      ? problem(`nginx writes ${path} for ${directive}, and it would go to every node`, cure)
      : note(
          `nginx writes ${path} for ${directive}, which stays on this node unless the cluster has it already`,
          cure,
        );
  }
}

function* checkCache(
  { hooks }: Config,
  { config, master }: Instance,
  main: string | undefined,
): Generator<Finding> {
  if (config.openFileMs === undefined) return;
  const what = `nginx serves a replaced file from its open_file_cache for up to ${config.openFileMs / 1000} s`;
  yield hooks.afterApply === undefined && main === config.main && (!master || maySignal(master.pid))
    ? ok(`${what}, so the agent reloads it after each change`)
    : note(
        `${what}, so a release waits that long, or is unchecked`,
        'have "hooks.afterApply" reload nginx for served files too, or set open_file_cache_valid to 30s or less',
      );
}

export function* checkNginx(settings: Config): Generator<Finding, void, void> {
  const { dir, hooks } = settings;
  const real = existsSync(dir) ? realpathSync(dir) : dir;
  const asked = spawnSync('nginx', ASK_BUILD, { encoding: 'utf8', timeout: NGINX_MS, killSignal: 'SIGKILL' });
  const output = asked.error ? '' : asked.stdout + asked.stderr;
  const build = buildFrom(output);
  const serves = ({ config, prefix }: Instance) => config.serves(real, prefix);
  const loading = findInstance(build, ({ config }) => config.tracer.reaches(real));
  const instance = loading ?? findInstance(build, serves);
  const reloadsItself = hooks.afterApply === undefined && (loading !== undefined || !instance);
  if (reloadsItself && asked.error)
    return yield problem(
      `cannot run nginx: ${codeOf(asked.error) === 'ENOENT' ? 'it is not on the PATH' : asked.error.message}`,
      `add its directory to the agent's PATH, ${OWN_HOOK}`,
    );
  if (!instance)
    return yield note(
      `no nginx config that the agent can read serves or includes ${dir}, so only *.conf counts as config, and a change to one is unchecked`,
      `name the directory in a "root" or an "include"${build.main ? ` of ${build.main}` : ''}, or correct "dir"`,
    );
  const { config, master } = instance;
  yield ok(`${config.main} ${loading ? 'loads config from' : 'serves files from'} ${dir}`);
  if (!config.isWhole)
    yield problem(
      `the agent cannot read all that ${config.main} includes`,
      'run the agent as root, or let its user read those files',
    );
  if (!master) yield note('nginx is not running, so a change of its config is unchecked here', 'start it');
  const shared = master && whyShared(master)?.split('; ');
  if (shared) yield note(shared[0] ?? '', shared[1] ?? '');
  yield* checkWritten(settings, instance);
  if (serves(instance)) yield* checkCache(settings, instance, build.main);
  if (!reloadsItself) return;
  if (build.main !== config.main)
    yield problem(
      `the nginx on the PATH uses ${build.main ?? 'another config'}, and not ${config.main}`,
      `put a script named nginx first on the agent's PATH that adds "-c", ${OWN_HOOK}`,
    );
  else if (asked.status !== 0)
    yield problem(
      `"nginx -t" fails, so every change of config would be rolled back: ${/\[emerg\] (?:\d+#\d+: )?(.*)/.exec(output)?.[1] ?? 'it gives no cause'}`,
      'mend that, or if it lacks a permission, run the agent as root',
    );
  if (master && !maySignal(master.pid))
    yield problem(
      `the agent's user may not signal nginx (process ${master.pid})`,
      `run the agent as root, ${OWN_HOOK}`,
    );
}
