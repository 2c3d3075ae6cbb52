import { EventEmitter, setMaxListeners } from 'node:events';
import { Keyring } from '../src/cluster/transport/keyring.js';
import { splitAddress } from '../src/cluster/transport/network.js';
import { TlsNetwork } from '../src/cluster/transport/tls-network.js';
import { isLoopback } from '../src/http/access.js';
import { relayEvents, type AgentEvents } from '../src/http/events.js';
import { HttpPort } from '../src/http/http-port.js';
import { statusOf, type Status } from '../src/http/status.js';
import { causeOf, codeOf, DeploysyncError } from '../src/base/errors.js';
import { checkConfig, type Config } from './config/check-config.js';
import { readCertificate } from './config/read-certificate.js';
import type { AgentConfig } from './config/schema.js';
import { prepareDirectory, type Host } from './directory.js';
import { followCertificate, followSecrets } from './follow-credentials.js';
import { listen } from './listen.js';
import { createLog } from './logger.js';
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

/** Opens what belongs to the process, the ports, secrets and log, and serves the content directory with it. */
async function launch(config: Config, undo: Host['undo']): Promise<Agent> {
  const openDirectory = await prepareDirectory(config);
  const keyring = new Keyring(config.secrets);
  const network = new TlsNetwork(keyring);
  const http = new HttpPort(config.https && readCertificate(config.https).credentials);
  undo.push(
    () => network.close(),
    () => http.close(),
  );
  const listening = await listen(network.server, config.listen, '--listen');
  const url = `${config.https ? 'https' : 'http'}://${await listen(http.server, config.http, '--http')}`;
  const log = createLog(config.logLevel, config.name);
  const events = new EventEmitter<AgentEvents>();
  const stopping = new AbortController();
  setMaxListeners(0, stopping.signal);
  let stopped: Promise<void> | undefined;
  const stop = (error?: Error): Promise<void> =>
    (stopped ??= (async () => {
      await directory.backingStores?.drain();
      stopping.abort(new DeploysyncError('disconnected', 'the agent is stopping'));
      await closeAll(undo);
      log.info({}, 'stopped');
      events.emit('stopped', error);
    })());

  const fatal = (error: Error) => void stop(error);
  const directory = await openDirectory({ network, listening, log, signal: stopping.signal, fatal, undo });
  const tokens = followSecrets(config, keyring, directory);
  if (config.https) followCertificate(config.https, http, directory);
  serveAbout({ ...directory, config, keyring, tokens });
  relayEvents(directory, events);
  events.once('ready', () => log.info({ revision: directory.replica.head?.number }, 'ready'));
  log.info({ name: config.name, dir: config.dir, listen: listening, http: url }, 'started');
  if (config.policy.developerMode)
    log.warn({}, 'developer mode is on: whatever a joining node brings is accepted, removed apps too');
  directory.start();

  http.serve({ ...directory, events, token: tokens, loopback: isLoopback(splitAddress(config.http).host) });
  return Object.assign(events, {
    listen: listening,
    url,
    drainMs: Math.max(0, ...config.stores.map(({ drainTimeout }) => drainTimeout)),
    status: () => statusOf(directory),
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
