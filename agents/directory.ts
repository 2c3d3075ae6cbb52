import { randomBytes } from 'node:crypto';
import { accessSync, constants, mkdirSync } from 'node:fs';
import { systemClock } from '../src/base/clock.js';
import { causeOf, type DeploysyncError } from '../src/base/errors.js';
import type { Log } from '../src/base/log.js';
import type { Network } from '../src/cluster/transport/network.js';
import { serveGrid } from '../src/http/grid-backlog.js';
import { Tally } from '../src/http/tally.js';
import { openStateDirectory, refuseForeignState } from '../src/repository/state-directory.js';
import { lockDirectories, refuseIfLocked } from '../src/repository/state-lock.js';
import { describeSiteSettings } from '../src/sites/protocol.js';
import { ImmutableSynchronizationPolicy } from '../src/sync-policy/immutable-policy.js';
import type { Config } from './config/check-config.js';
import { configError } from './config/config-error.js';
import { loadDeployFeatures } from './deploy-features.js';
import { HookedServer } from './hooks/hooked-server.js';
import { plugInspection } from './inspection.js';
import { loadCoordinator } from './load-coordinator.js';
import { loadPolicies } from './load-policy.js';
import { assembleNode } from './node.js';
import type { Profile } from './profiles/profile.js';
import { PROFILES } from './profiles/profiles.js';
import { openDisk } from './real-disk.js';
import { settingsOf } from './settings.js';

/** What a content directory has of the process that serves it. */
export interface Host {
  readonly network: Network;
  /** Where other agents reach it, as HOST:PORT. */
  readonly listening: string;
  readonly log: Log;
  readonly signal: AbortSignal;
  readonly fatal: (error: DeploysyncError) => void;
  /** Collects what must be closed, last first, whether the start fails or the agent stops. */
  readonly undo: (() => Promise<unknown>)[];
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

/** Does all that can refuse the start, and writes nothing. Resolves to the function that opens the directory's parts. */
export async function prepareDirectory(config: Config) {
  let now = () => Date.now();
  const policies = await loadPolicies(config, () => now());
  const plugDeploys = await loadDeployFeatures(config);
  const makeCoordinator = await loadCoordinator(config);
  const makeChain =
    config.stores.length > 0 ? await (await import('./load-stores.js')).loadStores(config) : undefined;
  refuseForeignState(config.stateDir);
  await refuseIfLocked(config.stateDir, config.dir);

  return async ({ network, listening, log, signal, fatal, undo }: Host) => {
    makeDirectories(config);
    undo.push(await lockDirectories(config.stateDir, config.dir));
    const state = await openStateDirectory(config.stateDir);
    undo.push(() => state.close());
    const { database } = state;
    const profile: Profile = config.server
      ? PROFILES[config.server]({
          directory: config.dir,
          database,
          owner: config.fileOwner,
          serverLog: config.serverLog,
          stateDir: config.stateDir,
        })
      : {};
    const server = new HookedServer(config, profile, signal);
    server.observe();
    const immutable = policies.policy instanceof ImmutableSynchronizationPolicy;
    const node = assembleNode(settingsOf(config, listening, immutable, server), {
      clock: systemClock,
      network,
      database,
      log,
      ...policies,
      server: server.gateMs === null ? null : server,
      serverFiles: profile.serverFiles,
      makeCoordinator,
      newId: () => randomBytes(8).toString('hex'),
      fatal,
      makeDisk: (needs) => openDisk(config, { ...needs, database, log, signal, layout: profile, makeChain }),
    });
    now = () => node.time.now();
    // What features and routes choose from. Each declares the parts that it uses.
    const parts = { ...node, ...node.disk, log, signal, clock: systemClock };
    const {
      past,
      deploys,
      stop: stopDeploys,
    } = plugDeploys({ ...parts, database, rivalOf: profile.rivalOf });
    const inspection = plugInspection({ ...parts, config });
    serveGrid(parts);
    const tally = new Tally({ ...parts, decisionsAtStart: node.decisions });
    undo.push(
      () => node.disk.store.close(),
      () => node.disk.workspace.close(),
      async () => node.disk.backingStores?.stop(),
      stopDeploys,
      () => node.stop(),
    );
    if (state.reset) node.problems.report('state', 'state-reset', state.reset);
    const { type, developerMode, conflictScope } = config.policy;
    return {
      ...parts,
      ...inspection,
      tally,
      past,
      deploys,
      cluster: config.cluster,
      policy: { type, developerMode },
      siteSettings: describeSiteSettings(policies.siteMergePolicy?.name ?? 'none', conflictScope),
    };
  };
}
