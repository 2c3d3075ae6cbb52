import { constants } from 'node:fs';
import { access } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { causeOf, codeOf, DeploysyncError, isAbsence } from '../../src/repository/errors.js';
import { LIMITS } from '../../src/repository/limits.js';
import { counted } from '../cli/output.js';
import type { Config } from '../config/check-config.js';
import { storeName } from '../config/scale-schema.js';
import { etcdSettingsOf } from '../load-coordinator.js';
import { openStore } from '../load-stores.js';
import { whyNoVisit } from '../visits/visiting.js';
import { findingsOf, type Finding } from './finding.js';

// What the agent depends on besides its peers. Each is only read.

/** A mount that hangs has no limit of its own. */
function inTime<Result>(work: Promise<Result>): Promise<Result> {
  const late = sleep(LIMITS.handshakeMs, undefined, { ref: false }).then(() => {
    throw new DeploysyncError('timeout', `it has not answered in ${LIMITS.handshakeMs} ms`);
  });
  return Promise.race([work, late]);
}

/** Each endpoint by itself, as the agent would hide one that is down. `addresses` are those of the running agents. */
export async function checkEtcd(config: Config): Promise<{ findings: Finding[]; addresses: string[] }> {
  const settings = etcdSettingsOf(config);
  if (!settings) return { findings: [], addresses: [] };
  const { ok, note, problem } = findingsOf('etcd');
  const { addressesInEtcd } = await import('../../src/inspect/dry-run/etcd-members.js');
  const answers = await Promise.all(
    settings.endpoints.map((endpoint) =>
      addressesInEtcd({ ...settings, endpoints: [endpoint] }).then(
        (addresses) => ({ endpoint, addresses, cause: null }),
        (error: unknown) => ({ endpoint, addresses: [], cause: causeOf(error) }),
      ),
    ),
  );
  const fault = answers.some(({ cause }) => cause === null) ? note : problem;
  return {
    findings: answers.map(({ endpoint, addresses, cause }) =>
      cause === null
        ? ok(`${endpoint} answers, and lists ${counted(addresses.length, 'running agent')}`)
        : fault(
            `cannot use ${endpoint}: ${cause}`,
            'start it, or correct the endpoints, TLS files or login under "coordinator"',
          ),
    ),
    addresses: [...new Set(answers.flatMap(({ addresses }) => addresses))],
  };
}

/** False if the agent has yet to make it. */
async function requireWritable(path: string): Promise<boolean> {
  try {
    await access(path, constants.R_OK | constants.W_OK | constants.X_OK);
    return true;
  } catch (error) {
    if (!isAbsence(error)) throw error;
    await access(dirname(path), constants.W_OK | constants.X_OK);
    return false;
  }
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
  const { ok, problem, refusal } = findingsOf('stores');
  const cures = {
    directory: "mount it, or make the directory above it, and open it to the agent's user",
    postgres: 'start the server, or correct the host, user, password or database in "url"',
  };
  return Promise.all(
    stores.map(async (settings) => {
      const name = storeName(settings);
      try {
        return ok(`${name} ${await inTime(describeStore(settings, cluster))}`);
      } catch (error) {
        const cause = settings.type === 'directory' ? causeOf(error) : whyNoVisit(error);
        const message = `cannot use ${name}: ${cause || (codeOf(error) ?? 'it failed')}`;
        return error instanceof DeploysyncError && cause.includes('; ')
          ? refusal(message)
          : problem(message, cures[settings.type]);
      }
    }),
  );
}
