import type { EventEmitter } from 'node:events';
import type { ServerResponse } from 'node:http';
import type { Peers } from '../cluster/peers.js';
import type { Decision, DecisionLog } from '../repository/index/decision-log.js';
import type { Replica } from '../repository/index/replica.js';
import type { Cause } from '../repository/index/revision.js';
import { sequenceOf } from '../repository/version.js';

export interface AgentEvents {
  /** The node has caught up for the first time since it started. */
  ready: [];
  master: [name: string | null];
  /** The node has recorded a revision. Its files follow. */
  revision: [{ id: string; number: number; time: string; origin: string; message: string; cause: Cause }];
  /** A rollout has ended. */
  rollout: [{ revision: number; state: 'healthy' | 'rolled-back'; reason: string | null }];
  expired: [{ deployment: string; revision: number }];
  decision: [Decision & { time: string }];
  /** With an error if the agent had to stop by itself. */
  stopped: [error?: Error];
}

export function relayEvents(
  { peers, replica, decisions }: { peers: Peers; replica: Replica; decisions: DecisionLog },
  events: EventEmitter<AgentEvents>,
): void {
  // Outside our own call stack, so that a listener cannot break a transaction.
  const later = (emit: () => void) => void setImmediate(emit);
  let last = peers.announcement;
  let onTrial = replica.trial.rollout?.revision;
  const noteTrial = () => {
    const [was, now] = [onTrial, replica.trial.rollout?.revision];
    onTrial = now;
    if (was === undefined || was === now) return;
    const reason = replica.history.undoing(was)?.undoes?.reason ?? null;
    const state = reason === null ? 'healthy' : 'rolled-back';
    later(() => events.emit('rollout', { revision: sequenceOf(was), state, reason }));
  };
  peers.onChange(() => {
    const { master, ready } = peers.announcement;
    if (master !== last.master) later(() => events.emit('master', master));
    if (ready && !last.ready) later(() => events.emit('ready'));
    last = peers.announcement;
    noteTrial();
  });
  replica.onAdvance(({ id, number, time, origin, message, cause, deployments }) => {
    noteTrial();
    later(() =>
      events.emit('revision', { id, number, time: new Date(time).toISOString(), origin, message, cause }),
    );
    for (const deployment of (cause === 'expiry' && deployments) || [])
      later(() => events.emit('expired', { deployment, revision: number }));
  });
  decisions.onAdd = (decision) =>
    later(() => events.emit('decision', { ...decision, time: new Date(decision.time).toISOString() }));
}

const STREAMED = ['master', 'revision', 'rollout', 'expired', 'decision'] as const;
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
    const timer = setInterval(() => this.#send(response, ':\n\n'), KEEP_ALIVE_MS).unref();
    this.#open.add(response);
    response.on('close', () => {
      clearInterval(timer);
      this.#open.delete(response);
    });
    response.writeHead(200, { 'Content-Type': 'text/event-stream' }).write(':\n\n');
  }

  #send(response: ServerResponse, text: string): void {
    if (response.writableLength > MOST_UNSENT_BYTES) response.destroy();
    else response.write(text);
  }
}
