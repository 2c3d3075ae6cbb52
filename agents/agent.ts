import { randomBytes } from 'node:crypto';
import { EventEmitter, setMaxListeners } from 'node:events';
import { accessSync, constants, mkdirSync } from 'node:fs';
import { systemClock } from '../src/base/clock.js';
import { Keyring } from '../src/cluster/transport/keyring.js';
import { splitAddress } from '../src/cluster/transport/network.js';
import { TlsNetwork } from '../src/cluster/transport/tls-network.js';
import { isLoopback } from '../src/http/access.js';
import { relayEvents, type AgentEvents } from '../src/http/events.js';
import { serveGrid } from '../src/http/grid-backlog.js';
import { HttpPort } from '../src/http/http-port.js';
import { statusOf, type Status } from '../src/http/status.js';
import { Tally } from '../src/http/tally.js';
import { causeOf, codeOf, DeploysyncError } from '../src/base/errors.js';
import { openStateDirectory, refuseForeignState } from '../src/repository/state-directory.js';
import { lockDirectories, refuseIfLocked } from '../src/repository/state-lock.js';
import { describeSiteSettings } from '../src/sites/protocol.js';
import { ImmutableSynchronizationPolicy } from '../src/sync-policy/immutable-policy.js';
import { checkConfig, type Config } from './config/check-config.js';
import { configError } from './config/config-error.js';
import { readCertificate } from './config/read-certificate.js';
import type { AgentConfig } from './config/schema.js';
import { loadDeployFeatures } from './deploy-features.js';
import { followCertificate, followSecrets } from './follow-credentials.js';
import { HookedServer } from './hooks/hooked-server.js';
import { plugInspection } from './inspection.js';
import { listen } from './listen.js';
import { loadCoordinator } from './load-coordinator.js';
import { loadPolicies } from './load-policy.js';
import { createLog } from './logger.js';
import { assembleNode } from './node.js';
import { PROFILES } from './profiles/profiles.js';
import type { Profile } from './profiles/profile.js';
import { openDisk } from './real-disk.js';
import { settingsOf } from './settings.js';
import { serveAbout } from './visits/about.js';

export type { AgentConfig, AgentEvents, Status };

export interface Agent extends EventEmitter<AgentEvents> {
  /** Where other agents reach it, as HOST:PORT. */
  readonly listen: string;
  /** Of its HTTP port. */
  readonly url: string;
  /** How long `stop` may wait for stores that lag. */
  readonly drainMs: number;
  status(): Status;
  stop(): Promise<void>;
}

function makeDirectories({ dir, stateDir }: Config): void {
  for (const [key, path, mode] of [
    ['stateDir', stateDir, 0o700],
    ['dir', dir, 0o777],
  ] as const) {
    try {
      mkdirSync(path, { recursive: true, mode });
      accessSync(path, constants.R_OK | constants.W_OK | constants.X_OK);
    } catch (error) {
      throw configError(
        `${key}: cannot write to ${path}: ${causeOf(error)}; give it to the agent's user, or choose another`,
      );
    }
  }
}

/** `undo` collects what must be closed, last first, whether the start fails or the agent stops. */
async function launch(config: Config, undo: (() => Promise<unknown>)[]): Promise<Agent> {
  let now = () => Date.now();
  const policies = await loadPolicies(config, () => now());
  const plugDeploys = await loadDeployFeatures(config);
  const makeCoordinator = await loadCoordinator(config);
  const makeChain =
    config.stores.length > 0 ? await (await import('./load-stores.js')).loadStores(config) : undefined;
  // All that can refuse the start comes before the first write.
  refuseForeignState(config.stateDir);
  await refuseIfLocked(config.stateDir, config.dir);
  const keyring = new Keyring(config.secrets);
  const network = new TlsNetwork(keyring);
  const http = new HttpPort(config.https && readCertificate(config.https).credentials);
  undo.push(
    () => network.close(),
    () => http.close(),
  );
  const listening = await listen(network.server, config.listen, '--listen');
  const url = `${config.https ? 'https' : 'http'}://${await listen(http.server, config.http, '--http')}`;

  makeDirectories(config);
  undo.push(await lockDirectories(config.stateDir, config.dir));
  const state = await openStateDirectory(config.stateDir);
  undo.push(() => state.close());

  const log = createLog(config.logLevel, config.name);
  const events = new EventEmitter<AgentEvents>();
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  let stopped: Promise<void> | undefined;
  const stop = (error?: Error) =>
    (stopped ??= (async () => {
      await backingStores?.drain();
      stopping.abort(new DeploysyncError('disconnected', 'the agent is stopping'));
      await closeAll(undo);
      log.info({}, 'stopped');
      events.emit('stopped', error);
    })());

  const { database } = state;
  const { signal } = stopping;
  const profile: Profile = config.server
    ? PROFILES[config.server]({ directory: config.dir, database, owner: config.fileOwner })
    : {};
  const server = new HookedServer(config, profile, signal);
  const settings = settingsOf(
    config,
    listening,
    policies.policy instanceof ImmutableSynchronizationPolicy,
    server,
  );
  const node = assembleNode(settings, {
    clock: systemClock,
    network,
    database,
    log,
    ...policies,
    server: server.gateMs === null ? null : server,
    serverFiles: profile.serverFiles,
    makeCoordinator,
    newId: () => randomBytes(8).toString('hex'),
    fatal: (error) => void stop(error),
    makeDisk: (needs) => openDisk(config, { ...needs, database, log, signal, layout: profile, makeChain }),
  });
  const { backingStores } = node.disk;
  now = () => node.time.now();
  const shared = { ...node, ...node.disk, log, signal, clock: systemClock };
  const { past, deploys, stop: stopDeploys } = plugDeploys({ ...shared, rivalOf: profile.rivalOf });
  const inspection = plugInspection({ ...shared, config });
  serveGrid(shared);
  const tally = new Tally({ ...shared, decisionsAtStart: node.decisions });
  const tokens = followSecrets(config, keyring, shared);
  if (config.https) followCertificate(config.https, http, shared);
  const siteSettings = describeSiteSettings(
    policies.siteMergePolicy?.name ?? 'none',
    config.policy.conflictScope,
  );
  serveAbout({ ...shared, config, keyring, tokens, siteSettings });
  undo.push(
    () => node.disk.store.close(),
    () => node.disk.workspace.close(),
    async () => backingStores?.stop(),
    stopDeploys,
    () => node.stop(),
  );
  if (state.reset) node.problems.report('state', 'state-reset', state.reset);
  relayEvents(node, events);
  events.once('ready', () => log.info({ revision: node.replica.head?.number }, 'ready'));
  log.info({ name: config.name, dir: config.dir, listen: listening, http: url }, 'started');
  if (config.policy.developerMode)
    log.warn({}, 'developer mode is on: whatever a joining node brings is accepted, removed apps too');
  node.start();

  const drainMs = Math.max(0, ...config.stores.map(({ drainTimeout }) => drainTimeout));
  const { type, developerMode } = config.policy;
  const parts = {
    ...shared,
    ...inspection,
    tally,
    past,
    deploys,
    events,
    cluster: config.cluster,
    policy: { type, developerMode },
  };
  const access = { token: tokens, loopback: isLoopback(splitAddress(config.http).host) };
  http.serve({ ...parts, ...access });
  return Object.assign(events, {
    listen: listening,
    url,
    drainMs,
    status: () => statusOf(parts),
    stop: () => stop(),
  });
}

async function closeAll(undo: (() => Promise<unknown>)[]): Promise<void> {
  for (const close of undo.splice(0).reverse()) await close();
}

/** Starts an agent in this process. It resolves once the ports are open; the `ready` event follows. */
export async function startAgent(config: AgentConfig): Promise<Agent> {
  const undo: (() => Promise<unknown>)[] = [];
  const checked = checkConfig(config);
  try {
    return await launch(checked, undo);
  } catch (error) {
    await closeAll(undo);
    if (error instanceof DeploysyncError || codeOf(error) === undefined) throw error;
    throw new DeploysyncError(
      'state',
      `cannot use the state directory ${checked.stateDir}: ${causeOf(error)}`,
    );
  }
}
