import { constants } from 'node:fs';
import { access } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { causeOf, codeOf, DeploysyncError } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import { refuseAsNewStore } from '../../src/stores/directory-store.js';
import { parsePostgresUrl } from '../../src/stores/postgres-url.js';
import { counted } from '../cli/output.js';
import type { Config } from '../config/check-config.js';
import { storeName } from '../config/scale-schema.js';
import { etcdSettingsOf } from '../load-coordinator.js';
import { openStore } from '../load-stores.js';
import { whyNoVisit } from '../visits/visiting.js';
import { findingsOf, type Finding } from './finding.js';

// What the agent depends on besides its peers. Each is only read.

const GIT_MS = 15_000;

/** A mount that hangs has no limit of its own. */
function inTime<Result>(work: Promise<Result>, limitMs: number): Promise<Result> {
  const late = sleep(limitMs, undefined, { ref: false }).then(() => {
    throw new DeploysyncError('timeout', `it has not answered in ${limitMs} ms`);
  });
  return Promise.race([work, late]);
}

/** Each endpoint by itself, as the agent would hide one that is down. `addresses` are those of the running agents. */
export async function checkEtcd(config: Config): Promise<{ findings: Finding[]; addresses: string[] }> {
  const settings = etcdSettingsOf(config);
  if (!settings) return { findings: [], addresses: [] };
  const { ok, note, problem } = findingsOf('etcd');
  const { addressesInEtcd } = await import('../../src/etcd/members.js');
  const answers = await Promise.all(
    settings.endpoints.map((endpoint) =>
      addressesInEtcd({ ...settings, endpoints: [endpoint] }).then(
        (found) => ({ endpoint, ...found, cause: null }),
        (error: unknown) => ({ endpoint, addresses: [], loggedIn: false, cause: causeOf(error) }),
      ),
    ),
  );
  const fault = answers.some(({ cause }) => cause === null) ? note : problem;
  return {
    findings: answers.map(({ endpoint, addresses, loggedIn, cause }) =>
      cause === null
        ? ok(
            `${endpoint} answers, and lists ${counted(addresses.length, 'running agent')}${settings.auth && !loggedIn ? '; its authentication is off, so the login is untested' : ''}`,
          )
        : fault(
            `cannot use ${endpoint}: ${cause}`,
            'start it, or correct the endpoints, TLS files or login under "coordinator"',
          ),
    ),
    addresses: [...new Set(answers.flatMap(({ addresses }) => addresses))],
  };
}

const exists = (path: string) =>
  access(path).then(
    () => true,
    () => false,
  );

/** False if the agent has yet to make it. */
async function requireWritable(path: string): Promise<boolean> {
  const made = await exists(join(path, 'format'));
  if (!made) await refuseAsNewStore(path);
  await access((await exists(path)) ? path : dirname(path), constants.W_OK | constants.X_OK);
  return made;
}

async function describeStore(settings: Config['stores'][number], cluster: string): Promise<string> {
  if (settings.path !== undefined && !settings.readOnly && !(await requireWritable(settings.path)))
    return 'can be made';
  const store = await openStore({ ...settings, readOnly: true }, cluster);
  try {
    const head = await store.head();
    return head ? `holds revision ${head.revision.number}` : 'is empty';
  } finally {
    await store.close();
  }
}

export function checkStores({ stores, cluster }: Config): Promise<Finding[]> {
  const { ok, note, problem, refusal } = findingsOf('stores');
  const cures = {
    directory: "mount it, or make the directory above it, and open it to the agent's user",
    postgres: 'start the server, or correct the host, user, password or database in "url"',
  };
  return Promise.all(
    stores.map(async (settings) => {
      const name = storeName(settings);
      try {
        // Each of several hosts may take its whole connect_timeout.
        const limitMs = settings.type === 'directory' ? LIMITS.handshakeMs : LIMITS.requestMs;
        const found = `${name} ${await inTime(describeStore(settings, cluster), limitMs)}`;
        const unknown = parsePostgresUrl(settings.url ?? '')?.unknown ?? [];
        return unknown.length === 0
          ? ok(found)
          : note(`${found}, but its URL has ${unknown.join(', ')}, which is ignored`, 'correct or remove it');
      } catch (error) {
        const cause = settings.type === 'directory' ? causeOf(error) : whyNoVisit(error);
        if (codeOf(error) === 'config' && cause.startsWith('cannot use')) return refusal(cause);
        const message = `cannot use ${name}: ${cause || (codeOf(error) ?? 'it failed')}`;
        return error instanceof DeploysyncError && cause.includes('; ')
          ? refusal(message)
          : problem(message, cures[settings.type]);
      }
    }),
  );
}

export async function checkGit({ git, stateDir }: Config): Promise<Finding[]> {
  if (!git) return [];
  const { ok, problem } = findingsOf('git');
  const { GitRepository, mayBeCommit } = await import('../../src/git/git-repository.js');
  const signal = AbortSignal.timeout(GIT_MS);
  const repository = new GitRepository(join(stateDir, 'git'), git.url, signal);
  try {
    if (await repository.lookUp(git.ref)) return [ok(`the remote has ${git.ref}`)];
    return mayBeCommit(git.ref)
      ? [ok(`the remote answers; whether it has the commit ${git.ref} shows at the first fetch`)]
      : [problem(`the remote has no branch or tag ${git.ref}`, 'correct "git.ref"')];
  } catch (error) {
    return [
      problem(
        `cannot ask the remote: ${signal.aborted ? `no answer in ${GIT_MS} ms` : repository.describe(error)}`,
        `correct "git.url", and see that the agent's user has git and the credentials`,
      ),
    ];
  }
}
