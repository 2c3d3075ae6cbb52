import type { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import { whyNotReady, type Peers } from '../cluster/membership/peers.js';
import type { Roster } from '../cluster/membership/roster.js';
import type { NodeState } from '../cluster/schemas.js';
import type { Releases } from '../release/releases.js';
import type { Decision, DecisionLog } from '../repository/index/decision-log.js';
import type { Replica } from '../repository/index/replica.js';
import type { Cause } from '../repository/index/revision.js';

export interface AgentEvents {
  /** The node has caught up for the first time since it started. */
  ready: [];
  master: [name: string | null];
  /** The node has recorded a revision. Its files follow. */
  revision: [{ id: string; number: number; time: string; origin: string; message: string; cause: Cause }];
  /** A rollout has ended. */
  rollout: [{ revision: number; state: 'healthy' | 'rolled-back' | 'superseded'; reason: string | null }];
  expired: [{ deployment: string; revision: number }];
  decision: [Decision & { time: string }];
  /** Something that `status()` or the grid shows has changed. It comes at most four times a second. */
  status: [{ state: NodeState; master: string | null; revision: number | null }];
  /** With an error if the agent had to stop by itself. */
  stopped: [error?: Error];
}

interface EventParts {
  readonly peers: Peers;
  readonly roster: Roster;
  readonly replica: Replica;
  readonly decisions: DecisionLog;
  readonly releases: Releases;
}

const STATUS_GAP_MS = 250;

/** An announcement is replaced whenever it changes, so a heartbeat costs one comparison a node. */
function relayStatus({ peers, roster }: EventParts, events: EventEmitter<AgentEvents>): void {
  let last: unknown[] = [];
  let timer: NodeJS.Timeout | undefined;
  const emit = () => {
    timer = undefined;
    const { state, master, head } = peers.announcement;
    events.emit('status', { state, master, revision: head?.number ?? null });
  };
  peers.onChange(() => {
    if (events.listenerCount('status') === 0) return;
    const now = [roster.others.length, peers.announcement, ...peers.all().map((peer) => peer.announcement)];
    if (now.length !== last.length || now.some((each, index) => each !== last[index]))
      timer ??= setTimeout(emit, STATUS_GAP_MS).unref();
    last = now;
  }, 'observe');
  events.once('stopped', () => clearTimeout(timer));
}

export function relayEvents(parts: EventParts, events: EventEmitter<AgentEvents>): void {
  const { peers, replica, decisions, releases } = parts;
  relayStatus(parts, events);
  // Outside our own call stack, so that a listener cannot break a transaction.
  const later = (emit: () => void) => void setImmediate(emit);
  let last = peers.announcement;
  let wasReady = false;
  releases.rollouts.ended.add((end) => later(() => events.emit('rollout', end)));
  peers.onChange(() => {
    const { master } = peers.announcement;
    if (master !== last.master) later(() => events.emit('master', master));
    if (!wasReady && whyNotReady(peers.announcement) === null) {
      wasReady = true;
      later(() => events.emit('ready'));
    }
    last = peers.announcement;
  }, 'observe');
  replica.onAdvance(({ id, number, time, origin, message, cause, deployments }) => {
    later(() =>
      events.emit('revision', { id, number, time: new Date(time).toISOString(), origin, message, cause }),
    );
    for (const deployment of (cause === 'expiry' && deployments) || [])
      later(() => events.emit('expired', { deployment, revision: number }));
  });
  decisions.added.add((decision) =>
    later(() => events.emit('decision', { ...decision, time: new Date(decision.time).toISOString() })),
  );
}

const STREAMED = ['master', 'revision', 'rollout', 'expired', 'decision', 'status'] as const;
export const MOST_STREAMS = 64;
const MOST_UNSENT_BYTES = 1024 * 1024;
const KEEP_ALIVE_MS = 15_000;

/** The open server-sent event streams. A reader that falls too far behind is cut off. */
export class EventStreams {
  readonly #open = new Set<ServerResponse>();

  constructor(events: EventEmitter<AgentEvents>) {
    for (const name of STREAMED) {
      events.on(name, (data: unknown) => {
        for (const response of this.#open)
          this.#send(response, `event: ${name}\ndata: ${JSON.stringify(data)}\n\n`);
      });
    }
  }

  get full(): boolean {
    return this.#open.size >= MOST_STREAMS;
  }

  add(response: ServerResponse): void {
    // A client that asked while the agent was starting may have left since.
    if (response.closed) return;
    const timer = setInterval(() => this.#send(response, ':\n\n'), KEEP_ALIVE_MS).unref();
    this.#open.add(response);
    response.on('close', () => {
      clearInterval(timer);
      this.#open.delete(response);
    });
    // Without the second header nginx would hold the events back.
    response
      .writeHead(200, { 'Content-Type': 'text/event-stream', 'X-Accel-Buffering': 'no' })
      .write(':\n\n');
    if (response.req.method === 'HEAD') response.end();
  }

  #send(response: ServerResponse, text: string): void {
    if (response.writableLength > MOST_UNSENT_BYTES) response.destroy();
    else response.write(text);
  }
}
