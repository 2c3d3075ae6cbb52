import { dirname, resolve } from 'node:path';
import { messageOf } from '../../src/base/errors.js';
import { configError } from './config-error.js';
import { isLocalPath } from './git-schema.js';
import { secretFromEnvironment } from './read-secret.js';
import { configSchema, SECTIONS } from './schema.js';
import { readTextFile } from './text-file.js';

type Section = Record<string, unknown>;

const isSection = (value: unknown): value is Section =>
  typeof value === 'object' && value !== null && !Array.isArray(value);
const isUnset = (value: unknown) =>
  value === undefined || value === null || (typeof value === 'string' && /^(?:|~|null)$/i.test(value.trim()));

/** `over` wins, key by key. A key that says null goes back to its default. */
function layered(under: Section, over: Section): Section {
  const entries = new Map(Object.entries(under));
  for (const [key, value] of Object.entries(over)) {
    const below = entries.get(key);
    if (value === undefined) continue;
    if (isSection(value))
      entries.set(key, isSection(below) || below === undefined ? layered(below ?? {}, value) : below);
    else entries.set(key, isUnset(value) ? undefined : value);
  }
  return Object.fromEntries(entries);
}

/** The parser's words do not name the slips of pasting. */
function cureFor(text: string, cause: string): string {
  if (/^\s*```/m.test(text)) return '; remove the lines of ```';
  if (text.includes('\u00a0')) return '; replace its no-break spaces with plain ones';
  if (/^\s*\/[/*]/m.test(text)) return '; a comment starts with #';
  return /alias|tag/i.test(cause) ? '; put patterns that start with * or ! in quotes' : '';
}

async function readConfigFile(file: string): Promise<Section> {
  const text = readTextFile(file, 'config file');
  const { parseDocument } = await import('yaml');
  let parsed: unknown;
  try {
    // Every scalar stays text, so that `name: 010` or `name: no` is what was typed.
    const document = parseDocument(text, { schema: 'failsafe', logLevel: 'error' });
    // A warning means that something was dropped, such as the pattern !keep.log read as a tag.
    const [fault] = [...document.errors, ...document.warnings];
    if (fault) throw fault;
    parsed = document.toJS() ?? {};
  } catch (error) {
    // The rest of the message quotes the file, which may be a secret passed by mistake.
    const cause = messageOf(error).split('\n')[0]?.replace(/:$/, '') ?? '';
    throw configError(`${file} is not valid YAML or JSON: ${cause}${cureFor(text, cause)}`);
  }
  if (!isSection(parsed)) throw configError(`${file} must hold keys and values, such as "dir: ./webapps"`);
  if ('secret' in parsed)
    throw configError(`${file}: the secret does not go in the config; use secretFile or DEPLOYSYNC_SECRET`);
  // $schema is for editors.
  const config = layered({}, { ...parsed, $schema: undefined });
  const fromFile = (path: string) => resolve(dirname(file), path.trim());
  const resolveIn = (section: unknown, ...keys: string[]) => {
    for (const key of keys)
      if (isSection(section) && typeof section[key] === 'string') section[key] = fromFile(section[key]);
  };
  resolveIn(config, 'dir', 'stateDir', 'secretFile', 'serverLog');
  resolveIn(config.https, 'certFile', 'keyFile');
  resolveIn(config.coordinator, 'caFile', 'certFile', 'keyFile', 'passwordFile');
  for (const store of Array.isArray(config.stores) ? config.stores : []) resolveIn(store, 'path');
  const { policy, git } = config;
  config.hooks ??= {};
  if (isSection(config.hooks)) {
    const { cwd = '.' } = config.hooks;
    if (typeof cwd === 'string') config.hooks.cwd = fromFile(cwd);
  }
  if (isSection(git) && typeof git.url === 'string' && isLocalPath(git.url.trim()))
    git.url = fromFile(git.url);
  for (const [section, key] of [
    [policy, 'type'],
    [policy, 'mergePolicy'],
    [config.site, 'mergePolicy'],
  ] as const)
    if (isSection(section) && typeof section[key] === 'string' && /^\.|\.[cm]?js$/.test(section[key]))
      resolveIn(section, key);
  return config;
}

export const splitList = (text: string): string[] =>
  text
    .split(',')
    .map((part) => part.trim())
    .filter((part) => part !== '');

/** From `nyc=nyc-1:7420,nyc=nyc-2:7420,sfo=sfo-1:7420`. */
function parseRemotes(entries: readonly string[]): Section[] {
  const peers = new Map<string, string[]>();
  for (const entry of entries) {
    const [, name, address] = /^(.+?)\s*=\s*(.+)$/.exec(entry) ?? [];
    if (name === undefined || address === undefined) {
      throw configError(
        `DEPLOYSYNC_SITE_REMOTES must be a list of SITE=HOST:PORT, not ${JSON.stringify(entry.slice(0, 80))}`,
      );
    }
    peers.set(name, [...(peers.get(name) ?? []), address]);
  }
  return [...peers].map(([name, addresses]) => ({ name, peers: addresses }));
}

/** `DEPLOYSYNC_STATE_DIR` for `stateDir`, `DEPLOYSYNC_POLICY_DEVELOPER_MODE` for `policy.developerMode`. */
function fromEnvironment(environment: NodeJS.ProcessEnv): Section {
  const variable = (name: string) =>
    environment[`DEPLOYSYNC_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`] || undefined;
  const read = (shape: object, prefix = ''): Section =>
    Object.fromEntries(Object.keys(shape).map((key) => [key, variable(prefix + key)]));
  const list = (key: string) => (variable(key) === undefined ? undefined : splitList(variable(key) ?? ''));
  const sections = Object.entries(SECTIONS).map(([name, { shape }]): [string, Section | undefined] => {
    const keys = read(shape, `${name}_`);
    for (const key of ['paths', 'endpoints']) if (key in shape) keys[key] = list(`${name}_${key}`);
    if (typeof keys.remotes === 'string') keys.remotes = parseRemotes(splitList(keys.remotes));
    return [name, Object.values(keys).some(Boolean) ? keys : undefined];
  });
  const flagNames = { type: variable('policy'), developerMode: variable('developerMode') };
  return {
    ...read(configSchema.shape),
    peers: list('peers'),
    ignore: list('ignore'),
    sharedPaths: list('sharedPaths'),
    ...Object.fromEntries(sections),
    policy: layered(flagNames, read(SECTIONS.policy.shape, 'policy_')),
    stores: undefined,
    ...secretFromEnvironment(environment),
  };
}

/** Read by client commands and the disk layer, and so no keys. */
const OTHER_VARIABLES = /^DEPLOYSYNC_(?:CONFIG|URL|TOKEN|CA_FILE|PORTABLE)$/;

/** Those that look like ours, and change nothing: misspelt, or the name of a whole section. */
export function unknownVariables(environment: NodeJS.ProcessEnv): string[] {
  const withNone = JSON.stringify(fromEnvironment({}));
  return Object.entries(environment)
    .filter(([name, value]) => value && name.startsWith('DEPLOYSYNC_') && !OTHER_VARIABLES.test(name))
    .filter(([name, value]) => JSON.stringify(fromEnvironment({ [name]: value })) === withNone)
    .map(([name]) => name);
}

/** Flags beat variables, which beat the file. The result is not checked yet. */
export async function readConfig(
  file: string | undefined,
  flags: Section,
  environment: NodeJS.ProcessEnv,
): Promise<Section> {
  const path = file ?? environment.DEPLOYSYNC_CONFIG;
  const config = layered(
    layered(path ? await readConfigFile(path) : {}, fromEnvironment(environment)),
    flags,
  );
  if (flags.secretFile !== undefined) delete config.secret;
  return config;
}
