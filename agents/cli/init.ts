import { lstatSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { basename, dirname, join, relative, resolve } from 'node:path';
import { isWildcard, joinAddress, splitAddress } from '../../src/cluster/transport/network.js';
import { newSecret } from '../../src/cluster/transport/secret.js';
import { isLoopback } from '../../src/http/access.js';
import { causeOf } from '../../src/base/errors.js';
import { checkConfig, isInside, type Config } from '../config/check-config.js';
import { configError } from '../config/config-error.js';
import { splitList } from '../config/read-config.js';
import type { AgentConfig } from '../config/schema.js';
import { starterConfig, type Choices } from '../config/starter-config.js';
import { printLine, shellWord } from './output.js';

export type InitOptions = Partial<Omit<Choices, 'peers'>> & {
  readonly config?: string;
  readonly peers?: string;
};

const SCHEMA_URL = new URL('../../../docs/config.schema.json', import.meta.url).href;

/** A symlink that leads nowhere counts. */
function isTaken(path: string): boolean {
  try {
    return Boolean(lstatSync(path));
  } catch {
    return false;
  }
}

function create(file: string, text: string, mode: number): void {
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text, { flag: 'wx', mode, flush: true });
  } catch (error) {
    throw configError(
      `cannot write ${file}: ${causeOf(error)}; choose another place with --config or --secret-file`,
    );
  }
}

const command = (words: readonly string[]) => printLine(`  ${words.map(shellWord).join(' ')}`);

function printNextSteps(file: string, secretFile: string, config: Config): void {
  const { host, port } = splitAddress(config.listen);
  const own = config.advertise ?? (isWildcard(host) ? joinAddress(hostname(), port) : config.listen);
  const start = () => ['doctor', 'agent'].forEach((name) => command(['deploysync', name, '--config', file]));
  printLine('On this server, check the setup and start the agent:');
  start();
  printLine('');
  if (isLoopback(splitAddress(own).host))
    printLine(`No other server can reach ${own}. For one to join, first set "listen: 0.0.0.0:${port}".`);
  printLine('On the next server, fetch the secret, and do the same:');
  const here = isLoopback(splitAddress(own).host) ? hostname() : splitAddress(own).host;
  if (dirname(secretFile) !== '.') command(['mkdir', '-p', dirname(secretFile)]);
  command(['scp', '-p', `${here.includes(':') ? `[${here}]` : here}:${resolve(secretFile)}`, secretFile]);
  const shared = {
    '--config': file,
    '--secret-file': secretFile,
    '--dir': config.dir,
    '--server': config.server,
    '--owner': config.owner,
    '--cluster': config.cluster === 'default' ? undefined : config.cluster,
    '--peers': [...new Set([joinAddress(here, splitAddress(own).port), ...config.peers])].join(),
  };
  command([
    'deploysync',
    'init',
    ...Object.entries(shared).flatMap(([flag, value]) => (value ? [flag, value] : [])),
  ]);
  start();
}

export function init({ config: file = 'deploysync.yaml', ...options }: InitOptions): void {
  if (/\.json$/i.test(file))
    throw configError('init writes YAML, for its comments; give --config a name that ends in .yaml');
  if (isTaken(file))
    throw configError(
      `${file} exists, and init overwrites nothing; edit it, or name a new file with --config`,
    );
  const secretFile = options.secretFile ?? join(dirname(file), 'secret');
  if (resolve(secretFile) === resolve(file))
    throw configError('--config and --secret-file must be two files');
  const secret = isTaken(secretFile) ? undefined : newSecret();
  const choices = {
    ...options,
    dir: options.dir ?? join(dirname(file), 'webapps'),
    listen: options.listen ?? '0.0.0.0:7420',
    peers: splitList(options.peers ?? ''),
    secretFile,
  };
  const config = checkConfig({ ...choices, secret } as AgentConfig);
  if (isInside(resolve(file), config.dir))
    throw configError(
      `${file} would be inside the content directory, and travel to every node; choose another --config`,
    );

  // What lies beside the file can be moved with it.
  const fromFile = (path: string) =>
    relative(dirname(file), path) === basename(path) ? `./${basename(path)}` : resolve(path);
  const paths = {
    dir: fromFile(config.dir),
    secretFile: fromFile(secretFile),
    stateDir: options.stateDir && fromFile(config.stateDir),
  };
  if (secret !== undefined) create(secretFile, `${secret}\n`, 0o600);
  try {
    create(file, starterConfig({ ...choices, ...paths, server: config.server }, SCHEMA_URL), 0o644);
  } catch (error) {
    if (secret !== undefined) rmSync(secretFile);
    throw error;
  }
  printLine(
    `Wrote ${file}, ${secret === undefined ? 'which uses the secret that is' : 'and a new secret'} in ${secretFile}.`,
  );
  if (secret !== undefined && config.peers.length > 0)
    printLine('If the peers are running already, replace it with a copy of theirs.');
  printLine('');
  printNextSteps(file, secretFile, config);
}
