import { existsSync, realpathSync, statSync } from 'node:fs';
import { hostname } from 'node:os';
import { basename, dirname, join, resolve, sep } from 'node:path';
import type { z } from 'zod';
import type { Secrets } from '../../src/cluster/transport/keyring.js';
import { nodeName } from '../../src/cluster/schemas.js';
import type { Owner } from '../../src/repository/disk/layout.js';
import { causeOf } from '../../src/base/errors.js';
import { POLICY_FLAGS } from '../../src/sync-policy/abstract-policy.js';
import { configError } from './config-error.js';
import { readSecrets, secretFromEnvironment } from './read-secret.js';
import { resolveOwner } from './resolve-owner.js';
import { storeSchema } from './scale-schema.js';
import { configSchema, SECTIONS, type AgentConfig } from './schema.js';
import { commandSchema, deploymentCheckSchema, plainCommandSchema } from './server-schema.js';
import { remoteSchema } from './site-schema.js';

export type Config = z.output<typeof configSchema> & {
  name: string;
  stateDir: string;
  /** The first of `secrets`. */
  secret: string;
  secrets: Secrets;
  fileOwner: Owner | undefined;
};

/** Every section, by its path. */
const SHAPES = new Map<string, { shape: object }>(
  Object.entries({
    ...SECTIONS,
    stores: storeSchema,
    'site.remotes': remoteSchema,
    'hooks.beforeApply': commandSchema,
    'hooks.afterApply': commandSchema,
    'hooks.drain': plainCommandSchema,
    'hooks.restore': plainCommandSchema,
    'healthCheck.deployments': deploymentCheckSchema,
  }),
);

function describeIssue(issue: z.core.$ZodIssue): string {
  const at = issue.path
    .map((key) => (typeof key === 'number' ? `[${key}]` : `.${String(key)}`))
    .join('')
    .slice(1);
  if (issue.code !== 'unrecognized_keys') return `${at || 'the config'} ${issue.message}`;
  const [key = ''] = issue.keys;
  const known = Object.keys(
    (SHAPES.get(at.replace(/\[\d+\]|(?<=^healthCheck\.deployments)\..*/gs, '')) ?? configSchema).shape,
  );
  const plain = (word: string) =>
    word
      .toLowerCase()
      .replace(/[^a-z]/g, '')
      .replace(/s$/, '');
  const near = known.find((candidate) => plain(candidate) === plain(key));
  const homes = [['', configSchema] as const, ...SHAPES]
    .filter(([name, { shape }]) => Object.hasOwn(shape, key) && !name.includes('.'))
    .map(([name]) => (name === '' ? 'at the top, with no indent' : `under "${name}"`));
  const elsewhere = homes.length > 0 ? `it belongs ${homes.join(' or ')}` : 'docs/config.md lists the keys';
  const hint = near ? `did you mean ${near}?` : elsewhere;
  return `unknown key ${JSON.stringify((at && `${at}.`) + key.slice(0, 80))}; ${hint}`;
}

/** Resolves the symlinks in as much of the path as exists. */
function realPath(path: string): string {
  return existsSync(path) ? realpathSync(path) : join(realPath(dirname(path)), basename(path));
}

export function isInside(path: string, directory: string): boolean {
  return (realPath(path) + sep).startsWith(realPath(directory).replace(/\/?$/, sep));
}

function requireDirectory(key: string, path: string): void {
  try {
    if (statSync(path, { throwIfNoEntry: false })?.isDirectory() !== false) return;
  } catch (error) {
    throw configError(`${key}: cannot use ${path}: ${causeOf(error)}`);
  }
  throw configError(`${key}: ${path} is not a directory`);
}

/** Fills in the defaults, or throws one line that names the cause. It changes nothing on disk. */
export function checkConfig(input: AgentConfig): Config {
  const { secret, ...keys } = input;
  const { data, error } = configSchema.safeParse(keys);
  if (!data) {
    // A misspelt key explains a missing one.
    const [issue] = [...error.issues.filter(({ code }) => code === 'unrecognized_keys'), ...error.issues];
    throw configError(issue ? describeIssue(issue) : error.message);
  }
  const name = data.name ?? hostname();
  if (!nodeName.safeParse(name).success)
    throw configError(`the host name ${JSON.stringify(name)} cannot serve as the node's name; set --name`);

  const dir = resolve(data.dir);
  const stateDir = resolve(data.stateDir ?? join(dirname(dir), `.${basename(dir)}.deploysync`));
  requireDirectory('dir', dir);
  requireDirectory('stateDir', stateDir);
  if (isInside(stateDir, dir))
    throw configError(
      `stateDir: the state directory ${stateDir} is inside the content directory ${dir}; put it beside it`,
    );
  if (isInside(dir, stateDir))
    throw configError(
      `dir: the content directory ${dir} is inside the state directory ${stateDir}; put it beside it`,
    );

  for (const { path } of data.stores)
    if (path !== undefined && [dir, stateDir].some((own) => isInside(path, own) || isInside(own, path)))
      throw configError(
        `stores: ${path} overlaps the content or state directory; put it elsewhere, best on another disk`,
      );

  const source =
    secret !== undefined || data.secretFile !== undefined
      ? { secret, secretFile: data.secretFile }
      : (secretFromEnvironment(process.env) ?? {});
  const privateFiles = {
    secretFile: source.secretFile,
    'https.keyFile': data.https?.keyFile,
    'coordinator.keyFile': data.coordinator.keyFile,
    'coordinator.passwordFile': data.coordinator.passwordFile,
  };
  for (const [key, file] of Object.entries(privateFiles))
    if (file !== undefined && isInside(resolve(file), dir))
      throw configError(
        `${key}: ${file} is inside the content directory, where the app server could serve it; move it out`,
      );

  const builtIn = ['default', 'immutable'].find((type) => type === data.policy.type.toLowerCase());
  const policy = { ...data.policy, type: builtIn ?? data.policy.type };
  const opening = (['developerMode', ...POLICY_FLAGS] as const).find((key) => policy[key] === true);
  if (builtIn === 'immutable' && opening)
    throw configError(`policy.${opening} cannot be true in an immutable cluster; remove one of the two`);
  const secrets = readSecrets(source);
  // Only a file that the secrets came from is followed.
  const secretFile =
    source.secret === undefined && source.secretFile ? resolve(source.secretFile) : undefined;
  const fileOwner = resolveOwner(data);
  return { ...data, name, dir, stateDir, policy, secret: secrets[0], secrets, secretFile, fileOwner };
}
