import { z } from 'zod';
import { pause, type Clock } from '../base/clock.js';
import { DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { masterPeer, relatedPeers, type Peers } from '../cluster/membership/peers.js';
import { nothing, procedure, shape } from '../cluster/protocol.js';
import type { QueuedChange } from '../cluster/release-schemas.js';
import type { Master } from '../master/master.js';
import type { RolloutTerms } from '../repository/index/open-rollouts.js';
import type { Replica } from '../repository/index/replica.js';
import { sequenceOf, type Version } from '../repository/version.js';
import { byName } from './evidence.js';
import type { ProgressLog } from './progress-log.js';
import type { ReleaseGate } from './release-gate.js';
import type { ReleaseLog } from './release-log.js';

export interface ControlsParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly master: Master;
  readonly member: { abortEdit(deployment: string): boolean };
  readonly gate: ReleaseGate;
  readonly releaseLog: ReleaseLog;
  readonly progressLog: ProgressLog;
  readonly clock: Clock;
  readonly time: { now(): number };
  readonly log: Log;
}

/** Who gives an order, and why. */
export interface Signature {
  readonly by: string;
  readonly message?: string;
}

/** Has the node learn the caller's freeze and maintenance before it answers. */
const LEARN = procedure('learn-release-log', nothing, nothing, LIMITS.handshakeMs);
const ABORT_QUEUED = procedure(
  'abort-queued',
  shape(z.object({ id: z.string(), reason: z.string() })),
  shape(z.boolean()),
);

const POLL_MS = 50;
const RETRIED_MS = 10_000;
const editId = (node: string, deployment: string) => `edit:${node}:${deployment}`;

/** An operator's orders to releases. Any node takes them: each only adds to what all nodes share, so it outlasts the master. */
export class Controls {
  constructor(private readonly parts: ControlsParts) {
    parts.peers.serve(LEARN, async (_request, peer) => {
      await parts.releaseLog.learnFrom(peer, true);
      return { body: null };
    });
    parts.peers.serve(ABORT_QUEUED, ({ body }) => ({ body: this.#abortOwn(body.id, body.reason) }));
  }

  /** The orders that wait on the master, and the edits that wait on their nodes. */
  get queued(): QueuedChange[] {
    const { peers } = this.parts;
    const edits = [peers, ...relatedPeers(peers)].flatMap(({ identity: { name: node }, announcement }) =>
      announcement.problems.flatMap(({ code, path, message: reason }) =>
        code === 'change-waiting' && path !== null
          ? { id: editId(node, path), cause: 'edit', node, deployments: [path], reason }
          : [],
      ),
    );
    return [...(masterPeer(peers) ?? peers).announcement.queued, ...edits];
  }

  /** By number or id; with neither, the only one among `candidates`. */
  #find(named: string | undefined, candidates: readonly RolloutTerms[], what: string): RolloutTerms {
    const { terms } = this.parts.replica.rollouts;
    const matches =
      named === undefined
        ? candidates
        : terms.filter(({ id }) => id === named || String(sequenceOf(id)) === named);
    if (matches.length > 1) {
      const names = matches.map(({ id }) => (named === undefined ? sequenceOf(id) : id)).join(' or ');
      throw new DeploysyncError('ambiguous', `several rollouts are under way; name one: ${names}`);
    }
    if (matches[0]) return matches[0];
    const missing =
      named === undefined
        ? `there is no ${what}`
        : `${JSON.stringify(named.slice(0, 80))} is neither rolling out nor queued`;
    throw new DeploysyncError('no-rollout', `${missing}; see "deploysync rollout status"`);
  }

  promote(named: string | undefined, { by }: Signature): Version {
    const { replica, progressLog, log } = this.parts;
    const canaries = replica.rollouts.terms.filter(
      ({ id, canary }) => canary !== null && !progressLog.of(id).promoted,
    );
    const { id, canary } = this.#find(named, canaries, 'canary to promote');
    if (canary === null)
      throw new DeploysyncError(
        'no-rollout',
        `revision ${sequenceOf(id)} is no canary, and goes on by itself`,
      );
    progressLog.note(id, { promoted: true });
    log.info({ revision: sequenceOf(id), by }, 'promoted');
    return id;
  }

  /** Aborts a queued change or a rollout, or `all` of both. The queued ones go first, so that none takes a rollout's place. */
  async abort(named: string | undefined, all: boolean, { by, message }: Signature) {
    const { replica, progressLog, log } = this.parts;
    const reason = `${by} aborted it${message ? `: ${message}` : ''}`;
    const { queued } = this;
    const only = named === undefined && !replica.rollouts.any && queued.length === 1;
    const chosen = queued.filter(({ id }) => all || only || id === named);
    const aborted: string[] = [];
    for (const change of chosen) if (await this.#abortQueued(change, reason)) aborted.push(change.id);
    const { terms } = replica.rollouts;
    const rollouts = all ? terms : aborted.length > 0 ? [] : [this.#find(named, terms, 'rollout to abort')];
    for (const { id } of rollouts) {
      progressLog.note(id, { aborted: reason });
      log.warn({ revision: sequenceOf(id), by }, 'aborted');
    }
    return { rollouts: rollouts.map(({ id }) => id), queued: aborted };
  }

  async #abortQueued({ id, cause, node }: QueuedChange, reason: string): Promise<boolean> {
    const { peers } = this.parts;
    const holder = cause === 'edit' ? peers.get(node) : masterPeer(peers);
    return holder
      ? (await holder.connection.request(ABORT_QUEUED, { body: { id, reason } })).body
      : this.#abortOwn(id, reason);
  }

  #abortOwn(id: string, reason: string): boolean {
    const { peers, member, master } = this.parts;
    const prefix = editId(peers.identity.name, '');
    if (id.startsWith(prefix)) return member.abortEdit(id.slice(prefix.length));
    return master.cancel(id, new DeploysyncError('aborted', `the change was not made: ${reason}`));
  }

  /** Sets the freeze, or with a `node` its maintenance; null ends it. Resolves to the members that have yet to hear. */
  async #declare(node: string | null, signature: Signature | null, forMs?: number): Promise<string[]> {
    const { peers, releaseLog, gate, time } = this.parts;
    const now = time.now();
    const until = forMs === undefined ? null : now + forMs;
    releaseLog.setNotice(
      node,
      signature && { by: signature.by, time: now, message: signature.message ?? null, until },
    );
    peers.changed();
    const told = await Promise.all(
      relatedPeers(peers).map(({ identity, connection }) =>
        connection.request(LEARN, { body: null }).then(
          () => identity.name,
          () => null,
        ),
      ),
    );
    return gate.members.filter((name) => name !== peers.identity.name && !told.includes(name)).sort(byName);
  }

  freeze(signature: Signature | null, forMs?: number): Promise<string[]> {
    this.parts.log.warn({ ...signature }, signature ? 'the cluster is frozen' : 'the freeze is lifted');
    return this.#declare(null, signature, forMs);
  }

  /** Putting a node that is within reach into maintenance resolves once it has left service. */
  async maintain(node: string, signature: Signature | null): Promise<string[]> {
    const { peers, gate, releaseLog, clock, log } = this.parts;
    if (!gate.members.includes(node) && !releaseLog.maintenanceOf(node))
      throw new DeploysyncError(
        'not-found',
        `there is no node named ${JSON.stringify(node)}; see "deploysync status"`,
      );
    log.warn({ node, ...signature }, signature ? 'maintenance begins' : 'maintenance ends');
    const subject = () => (node === peers.identity.name ? peers : peers.get(node));
    const [earlier, startMs] = [subject()?.announcement.service.fault, clock.monotonic()];
    const untold = await this.#declare(node, signature);
    const deadlineMs = clock.monotonic() + (subject()?.identity.gateMs ?? 0) + LIMITS.requestMs;
    const isDue = () => (releaseLog.maintenanceOf(node) !== null) === (signature !== null);
    while (isDue() && subject()?.announcement.service.resting === (signature === null)) {
      const fault = signature && subject()?.announcement.service.fault;
      // An earlier failure has had time to be tried again.
      if (
        fault?.hook === 'drain' &&
        (fault.reason !== earlier?.reason || clock.monotonic() - startMs > RETRIED_MS)
      )
        throw new DeploysyncError(
          'hook-failed',
          `${node} is in maintenance, but may still get traffic: ${fault.reason}; the agent keeps trying`,
        );
      if (clock.monotonic() > deadlineMs)
        throw new DeploysyncError(
          'timeout',
          `${node} has been told, and has yet to finish what it was doing`,
        );
      await pause(clock, POLL_MS);
    }
    return untold;
  }
}
