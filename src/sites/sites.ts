import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { type Announcer, isMaster, masterPeer } from '../cluster/membership/peers.js';
import type { SiteStatus } from '../cluster/schemas.js';
import type { NamedMergePolicy } from '../master/ask-merge-policy.js';
import { abridge } from '../base/abridge.js';
import { DeploysyncError, messageOf } from '../base/errors.js';
import type { Database } from '../repository/index/database.js';
import type { Item } from '../repository/item.js';
import type { Problem, Problems } from '../base/problems.js';
import { Backlog } from './backlog.js';
import { Ledger, NO_COUNTS } from './ledger.js';
import { describeSiteSettings, MANAGE, type SiteAction } from './protocol.js';
import { Receiver, type ReceiverParts } from './receiver.js';
import { LINK_FAULTS, Sender, type Remote, type SenderParts } from './sender.js';

export interface SiteSettings {
  readonly name: string;
  /** The sites that this one sends to. */
  readonly remotes: readonly Remote[];
}

export interface SitesParts extends Omit<
  SenderParts & ReceiverParts,
  'site' | 'settings' | 'ledger' | 'heard' | 'mergePolicy'
> {
  readonly database: Database;
  readonly time: ClusterTime;
  readonly problems: Problems;
  readonly newId: () => string;
}

const MOST_HELD_LISTED = 20;
const MISMATCH_LISTED_MS = 60_000;

/** This site's dealings with the others. The master sends and takes; any node answers, and passes orders on. */
export class Sites {
  readonly #ledger: Ledger;
  readonly #senders: Map<string, Sender>;
  readonly #backlogs = new Map<string, Backlog>();
  readonly #turnedAway = new Map<string, { reason: string; atMs: number }>();
  readonly #counting = new Set<Backlog>();
  readonly #announce: Announcer<'sites'>;

  constructor(
    private readonly parts: SitesParts,
    { name, remotes }: SiteSettings,
    mergePolicy: NamedMergePolicy,
  ) {
    const { peers, clock, conflictScope } = parts;
    this.#announce = peers.claim('sites');
    const ledger = (this.#ledger = new Ledger(parts));
    const settings = describeSiteSettings(mergePolicy.name, conflictScope);
    const shared = { ...parts, site: name, settings, ledger, mergePolicy };
    const update = () => this.#update();
    this.#senders = new Map(
      remotes.map((remote) => [
        remote.name,
        new Sender(shared, remote, this.#backlogFor(remote.name), update),
      ]),
    );
    new Receiver({
      ...shared,
      heard: (site, reason) => {
        if (ledger.get(site, 'gone')) ledger.set(site, 'gone', false);
        if (reason !== null) return void this.#turnedAway.set(site, { reason, atMs: clock.monotonic() });
        this.#turnedAway.delete(site);
        const sender = this.#senders.get(site);
        if (LINK_FAULTS.has(sender?.failure?.code ?? '')) sender?.hurry();
      },
    });
    peers.serve(MANAGE, async ({ body }) => ({ body: await this.#obey(body.action, body.name) }));
    peers.onChange(update);
  }

  /** Whether every remote has confirmed it. */
  isConfirmed(item: Item): boolean {
    return [...this.#senders.keys()].every((site) => this.#ledger.confirmedBy(site).has(item));
  }

  /** Has the master carry out an operator's order for one site, or with null all. Resolves to how they stand then. */
  async manage(action: SiteAction, name: string | null): Promise<SiteStatus[]> {
    const master = masterPeer(this.parts.peers);
    return master
      ? (await master.connection.request(MANAGE, { body: { action, name } })).body
      : this.#obey(action, name);
  }

  async #obey(action: SiteAction, name: string | null): Promise<SiteStatus[]> {
    const ledger = this.#ledger;
    if (!isMaster(this.parts.peers)) throw new DeploysyncError('no-master', 'the cluster has no master');
    if (action === 'forget') return this.#forget(name);
    const known = action === 'reset' ? this.names : [...this.#senders.keys()];
    const sites = name === null ? known : known.filter((site) => site === name);
    if (sites.length === 0) {
      const which =
        name === null ? 'this site has no remotes' : `there is no remote named ${JSON.stringify(name)}`;
      throw new DeploysyncError('not-found', `${which}; see site.remotes`);
    }
    for (const site of sites) {
      if (action === 'reset') ledger.set(site, 'counters', NO_COUNTS);
      else ledger.set(site, 'offline', action === 'offline');
      const last = ledger.get(site, 'push');
      if (action === 'push')
        ledger.set(site, 'push', {
          id: (last?.id ?? 0) + 1,
          state: 'waiting',
          items: 0,
          bytes: 0,
          sentBytes: 0,
        });
      this.#senders.get(site)?.hurry();
      if (this.#senders.has(site)) await this.#backlogFor(site).against(ledger.confirmedBy(site));
    }
    this.parts.log.info({ sites, action }, 'an operator has managed sites');
    this.#update();
    return sites.map((site) => this.#statusOf(site));
  }

  /** Returns the sites that are left. */
  #forget(name: string | null): SiteStatus[] {
    if (name === null) throw new DeploysyncError('bad-request', 'name the site to forget');
    if (!this.names.includes(name))
      throw new DeploysyncError('not-found', `there is no site named ${JSON.stringify(name)}`);
    if (this.#senders.has(name))
      throw new DeploysyncError(
        'bad-request',
        `this site sends to ${name}; first take it out of site.remotes on every node`,
      );
    this.#ledger.set(name, 'gone', true);
    this.#turnedAway.delete(name);
    this.parts.log.info({ site: name }, 'an operator has had a site forgotten');
    this.#update();
    return this.names.map((site) => this.#statusOf(site));
  }

  /** The remotes, and the sites that have sent to this one. */
  get names(): string[] {
    return [...new Set([...this.#senders.keys(), ...this.#ledger.sites, ...this.#turnedAway.keys()])].sort();
  }

  #backlogFor(site: string): Backlog {
    const backlog = this.#backlogs.get(site) ?? new Backlog(this.parts);
    this.#backlogs.set(site, backlog);
    return backlog;
  }

  #stateOf(site: string): Pick<SiteStatus, 'state' | 'reason'> {
    const sender = this.#senders.get(site);
    const { reason = null } = this.#turnedAway.get(site) ?? {};
    if (!sender) return { state: reason === null ? 'incoming' : 'refused', reason };
    if (this.#ledger.get(site, 'offline')) return { state: 'offline', reason: null };
    const { failure } = sender;
    if (failure)
      return {
        state: failure.code === 'mismatch' ? 'refused' : 'unreachable',
        reason: abridge(failure.message),
      };
    return { state: sender.answered ? 'online' : 'connecting', reason: null };
  }

  #statusOf(name: string): SiteStatus {
    const sender = this.#senders.get(name);
    return {
      name,
      ...this.#stateOf(name),
      ...(sender ? this.#backlogFor(name).summary : { queue: 0, tombstones: 0, queuedAt: null }),
      ...(this.#ledger.get(name, 'counters') ?? NO_COUNTS),
      held: (sender?.held ?? [])
        .slice(0, MOST_HELD_LISTED)
        .map(({ deployment, reason }) => ({ deployment, reason: abridge(reason) })),
      push: sender?.push ?? null,
    };
  }

  /** Keeps the queue's figures current while nothing is being sent. */
  #count(site: string): void {
    const [backlog, confirmed] = [this.#backlogFor(site), this.#ledger.confirmedBy(site)];
    if (backlog.isLevelWith(confirmed) || this.#counting.has(backlog)) return;
    this.#counting.add(backlog);
    backlog.against(confirmed).then(
      () => this.#counting.delete(backlog) && this.#update(),
      (error: unknown) => {
        this.#counting.delete(backlog);
        this.parts.log.debug({ site, reason: messageOf(error) }, 'cannot count the queue');
      },
    );
  }

  #update(): void {
    const { peers, problems, clock } = this.parts;
    for (const [site, { atMs }] of this.#turnedAway)
      if (clock.monotonic() - atMs > MISMATCH_LISTED_MS) this.#turnedAway.delete(site);
    for (const sender of this.#senders.values()) sender.wake();
    if (isMaster(peers)) for (const site of this.#senders.keys()) this.#count(site);
    else for (const backlog of this.#backlogs.values()) backlog.forget();
    const sites = isMaster(peers) ? this.names.map((name) => this.#statusOf(name)) : [];
    this.#announce({ sites });
    problems.set('sites', sites.flatMap(problemsOf));
  }
}

// They name no path: a problem with a deployment's path would count against its rollout here.
function problemsOf({ name, state, reason, held }: SiteStatus): Problem[] {
  const problem = (code: Problem['code'], message: string) => ({ code, path: null, message });
  if (state === 'refused')
    return [problem('site-mismatch', `no exchange with the site ${name}: ${reason ?? ''}`)];
  if (state === 'unreachable')
    return [
      problem('site-unreachable', `cannot send to the site ${name}: ${reason ?? ''}; its changes are queued`),
    ];
  return held.map(({ deployment, reason: why }) =>
    problem('site-held', `the site ${name} has not taken ${deployment}: ${why}`),
  );
}
