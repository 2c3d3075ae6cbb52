import { z } from 'zod';
import { Listeners } from '../base/listeners.js';
import type { Coordinator } from '../cluster/membership/coordinator.js';
import { chooseMaster, type Ballot } from '../cluster/membership/election.js';
import { foundingOf, type Claimant } from '../cluster/membership/precedence.js';
import * as is from '../cluster/schemas.js';
import { DeploysyncError } from '../base/errors.js';
import type { Revision } from '../repository/index/revision.js';
import { parseJson } from '../base/parse-json.js';
import type { Problems } from '../base/problems.js';
import type { EtcdAccess } from './connect.js';
import { EtcdSession } from './etcd-session.js';

export interface EtcdSettings extends EtcdAccess {
  /** Ends in a slash. */
  readonly prefix: string;
  readonly failureTimeoutMs: number;
}

const member = z.object({
  name: is.nodeName,
  instance: is.term,
  address: z.string().regex(/^.{1,290}:\d{1,5}$/),
});
type Member = z.infer<typeof member>;
const lastCommit = z.object({ number: is.count.max(1e11) });

/** The library's loading and a first connection come before the first answer. */
const START_GRACE_MS = 3_000;
/** In failure timeouts: how long a lack of contact must last to count as more than a start or a failover. */
const PATIENCES = 3;

/**
 * Membership and election by etcd leases. Below the prefix there is `members/INSTANCE` for each running
 * agent, `master`, and `head`, which the master writes in the transaction that fences each commit.
 */
export class EtcdCoordinator implements Coordinator {
  readonly changed = new Listeners();
  lastNumber = 0;
  readonly #session: EtcdSession;
  readonly #keys: { master: Buffer; head: Buffer; members: string };
  readonly #startedAtMs = performance.now();
  #members = new Map<string, Member>();
  /** When this node's election key was made, as etcd counts. It tells this term from any later one of ours. */
  #won?: string;
  #asking = false;
  /** Since when each of these has held without a break. */
  readonly #spells = new Map<'free' | 'isolated' | 'unreached', number>();
  /** It has given the election up since it was last in touch with most members. */
  #madeWay = false;
  /** Of the last master's history. */
  #founding?: string;

  constructor(
    private readonly settings: EtcdSettings,
    private readonly self: Member,
    private readonly problems: Problems,
  ) {
    const { prefix, failureTimeoutMs: ttlMs } = settings;
    this.#keys = {
      master: Buffer.from(`${prefix}master`),
      head: Buffer.from(`${prefix}head`),
      members: `${prefix}members/`,
    };
    const own = { key: this.#keys.members + self.instance, value: JSON.stringify(self) };
    this.#session = new EtcdSession(settings, { prefix, own, ttlMs, changed: () => this.#changed() });
  }

  start(): void {
    this.#session.start();
  }

  stop(): Promise<void> {
    return this.#session.stop();
  }

  #changed(): void {
    const listed = [...this.#session.keys].flatMap(([key, { value }]) =>
      key.startsWith(this.#keys.members) ? (member.safeParse(parseJson(value.toString())).data ?? []) : [],
    );
    this.#members = new Map(listed.map((each) => [each.instance, each]));
    this.changed.tell();
  }

  get addresses(): string[] {
    return [...this.#members.values()]
      .filter(({ instance }) => instance !== this.self.instance)
      .map(({ address }) => address);
  }

  vouchesFor(instance: string): boolean {
    return this.#session.valid && this.#members.has(instance);
  }

  get #election() {
    return this.#session.keys.get(this.#keys.master.toString());
  }

  get unchallenged(): boolean {
    const { valid, lease } = this.#session;
    const election = this.#election;
    return (
      valid && election !== undefined && election.lease === lease && election.create_revision === this.#won
    );
  }

  masterFor(ballot: Ballot): string | null {
    const { self, peers } = ballot;
    const { valid, failure, lease } = this.#session;
    const election = this.#election;
    const winner = member.safeParse(parseJson(election?.value.toString() ?? '')).data;
    const peer = peers.find(({ identity }) => identity.instance === winner?.instance);
    this.#listProblem(
      !valid && (failure !== null || performance.now() - this.#startedAtMs > START_GRACE_MS),
      peer ? undefined : winner,
    );
    const sitting = this.unchallenged ? self : peer;
    if (sitting) this.#founding = foundingOf(sitting);
    const freeMs = this.#spell('free', valid && !election);
    if (!valid) return null;

    // etcd decides. The built-in rule only says who should ask first, and when a master should make way.
    const { failureTimeoutMs } = this.settings;
    const members = peers.filter(({ identity }) => this.vouchesFor(identity.instance));
    const isolatedMs = this.#spell('isolated', this.#isIsolated(ballot, members.length));
    this.#madeWay &&= isolatedMs >= 0;
    if (this.unchallenged) {
      const followers = members.filter(({ announcement }) => announcement.master === self.identity.name);
      const unfit =
        self.announcement.master === self.identity.name &&
        chooseMaster({ ...ballot, peers: followers }) === null;
      if (unfit || (isolatedMs > PATIENCES * failureTimeoutMs && !this.#madeWay))
        this.#ask(() => this.#resign());
      return self.identity.name;
    }
    const free = { ...self, announcement: { ...self.announcement, master: null } };
    // A master from a foreign side would leave the last master's side without one.
    const isHeir = (node: Claimant) =>
      this.#founding === undefined || [undefined, this.#founding].includes(foundingOf(node));
    const standsBack = isolatedMs >= 0 || (!isHeir(self) && members.some(isHeir));
    const rivals = isHeir(self) ? members.filter(isHeir) : members;
    const itsTurn =
      freeMs >= (standsBack ? PATIENCES * failureTimeoutMs : 0) &&
      chooseMaster({ ...ballot, self: free, peers: rivals, patient: freeMs < failureTimeoutMs }) ===
        self.identity.name;
    if (itsTurn || (election && election.lease === lease)) this.#ask(() => this.#campaign());
    return peer && peer.announcement.master === peer.identity.name ? peer.identity.name : null;
  }

  /** As with a wrong secret or a network fault: it could be the master only of a few, and would keep the rest without one. */
  #isIsolated({ self }: Ballot, reached: number): boolean {
    const others = new Set(
      [...this.#members.values()].map(({ name }) => name).filter((name) => name !== self.identity.name),
    );
    const unreached = others.size - reached;
    return unreached > reached + 1 || (unreached === reached + 1 && !self.announcement.head);
  }

  /** For how long `holds` has been true; -1 if it is not. */
  #spell(name: 'free' | 'isolated' | 'unreached', holds: boolean): number {
    if (!holds) this.#spells.delete(name);
    else if (!this.#spells.has(name)) this.#spells.set(name, performance.now());
    return holds ? performance.now() - (this.#spells.get(name) ?? 0) : -1;
  }

  #listProblem(outOfReach: boolean, unreached: Member | undefined): void {
    const unreachedMs = this.#spell(
      'unreached',
      unreached !== undefined && unreached.instance !== this.self.instance,
    );
    if (outOfReach) {
      const cause = this.#session.failure ?? 'no answer yet';
      this.problems.report(
        'etcd',
        'etcd-unreachable',
        `cannot use etcd (${cause}); this node keeps its files, and holds its edits until it can`,
      );
    } else if (unreached && unreachedMs > PATIENCES * this.settings.failureTimeoutMs) {
      const message = `etcd names ${unreached.name} as the master, which this node cannot reach at ${unreached.address}; check its "advertise" and its secret`;
      this.problems.report('etcd', 'master-unreachable', message);
    } else this.problems.clear('etcd');
  }

  /** One request at a time. One that fails is made again at the next heartbeat, if it is still called for. */
  #ask(request: () => Promise<void>): void {
    if (this.#asking) return;
    this.#asking = true;
    request().then(
      () => (this.#asking = false),
      () => (this.#asking = false),
    );
  }

  /** Also finds out that an earlier try, whose answer was lost, has won. */
  async #campaign(): Promise<void> {
    const { master, head } = this.#keys;
    const { lease } = this.#session;
    const reads = [{ request_range: { key: master } }, { request_range: { key: head } }];
    const { responses } = await this.#session.txn({
      compare: [{ key: master, target: 'Create', result: 'Equal', create_revision: 0 }],
      success: [
        { request_put: { key: master, value: Buffer.from(JSON.stringify(this.self)), lease } },
        ...reads,
      ],
      failure: reads,
    });
    const [election, last] = responses.slice(-2).map(({ response_range: range }) => range.kvs[0]);
    if (!election || election.lease !== lease || election.create_revision === this.#won) return;
    this.#won = election.create_revision;
    this.lastNumber = lastCommit.safeParse(parseJson(last?.value.toString() ?? '')).data?.number ?? 0;
    this.changed.tell();
  }

  /** The lease too, as an etcd that was restored or replaced counts its revisions anew. */
  get #stillOurs() {
    const key = this.#keys.master;
    return [
      { key, target: 'Create', result: 'Equal', create_revision: this.#won ?? -1 } as const,
      { key, target: 'Lease', result: 'Equal', lease: this.#session.lease } as const,
    ];
  }

  async #resign(): Promise<void> {
    this.#madeWay = true;
    await this.#session.txn({
      compare: this.#stillOurs,
      success: [{ request_delete_range: { key: this.#keys.master } }],
    });
  }

  async fence({ id, number }: Revision): Promise<void> {
    const value = Buffer.from(JSON.stringify({ id, number, master: this.self.name }));
    const { succeeded } = await this.#session.txn({
      compare: this.#stillOurs,
      success: [{ request_put: { key: this.#keys.head, value } }],
    });
    if (!succeeded) throw new DeploysyncError('not-master', 'etcd has elected another master');
  }
}
