import { DeploysyncError } from '../../base/errors.js';
import { Cell, type Database } from '../../repository/index/database.js';
import type { Replica } from '../../repository/index/replica.js';
import type { Problems } from '../../base/problems.js';
import type { Version } from '../../repository/version.js';
import type { CorrectedTime } from './cluster-time.js';
import { type Announcer, followersOf, type Peer, type Peers } from './peers.js';
import { claimOf, foundingOf, precedenceOf, reasonOf, type Precedence } from './precedence.js';
import type { Roster } from './roster.js';
import { MOST_ADOPTIONS, type Adoption, type AnnouncedLineage } from '../schemas.js';

interface Stored {
  readonly founding: Version | null;
  readonly shared: boolean;
  readonly adoptions: readonly Adoption[];
}

interface StateParts {
  readonly database: Database;
  readonly replica: Replica;
  readonly roster: Roster;
  readonly time: CorrectedTime;
}

export interface LineageParts extends StateParts {
  readonly peers: Peers;
  readonly problems: Problems;
}

const openCell = (database: Database) => new Cell<Stored | null>(database, 'lineage', null);

/** A history that was taken on with no note of it, as by an earlier release, is shared if the node has ever met another. */
function atStart(stored: Stored | null, { replica, roster }: StateParts): Stored {
  const founding = replica.head?.founding.id ?? null;
  if (stored?.founding === founding) return stored;
  return { founding, shared: founding !== null && roster.hasMetOthers, adoptions: stored?.adoptions ?? [] };
}

function toAnnounce({ shared, adoptions }: Stored, { replica, time }: StateParts): AnnouncedLineage {
  const founding = replica.head?.founding;
  const history = founding && {
    founding: { id: founding.id, time: founding.time },
    foundedAt: time.foundedAt(founding),
    shared,
  };
  return { history: history ?? null, adoptions: [...adoptions] };
}

/** What a node with this state would announce at its start. */
export const readLineage = (parts: StateParts): AnnouncedLineage =>
  toAnnounce(atStart(openCell(parts.database).value, parts), parts);

/** The latest of each pair of histories. Every node forgets the same ones, or they would be handed back and forth. */
function latest(adoptions: readonly Adoption[]): Adoption[] {
  const pairOf = ({ from, to }: Adoption) => `${from} ${to}`;
  const oldestFirst = adoptions.toSorted((a, b) => a.round - b.round);
  return [...new Map(oldestFirst.map((adoption) => [pairOf(adoption), adoption])).values()]
    .sort((a, b) => b.round - a.round || (pairOf(a) < pairOf(b) ? -1 : 1))
    .slice(0, MOST_ADOPTIONS);
}

/** Knows whether this node's history is shared, and which ones operators have adopted. It alone writes `lineage` in the announcement. */
export class Lineage {
  readonly #cell: Cell<Stored | null>;
  #state: Stored;
  /** One entry for each giving-way that is under way. */
  readonly #leaving = new Set<{ readonly founding: Version | null }>();
  readonly #announce: Announcer<'lineage'>;

  constructor(private readonly parts: LineageParts) {
    this.#cell = openCell(parts.database);
    this.#state = atStart(this.#cell.value, parts);
    this.#announce = parts.peers.claim('lineage');
    this.#update();
    parts.replica.onAdvance(() => this.#update());
    parts.peers.onChange(() => this.#update(), 'qualify');
  }

  /** Records an operator's word that every node of this history takes the one founded by `to`. It outranks all that is known. */
  adopt(from: Version, to: Version): void {
    this.#update();
    const { adoptions } = this.#state;
    const round = 1 + Math.max(0, ...adoptions.map((adoption) => adoption.round));
    const state = { ...this.#state, adoptions: latest([...adoptions, { from, to, round }]) };
    this.#cell.set(state);
    this.#state = state;
    this.#update();
  }

  /**
   * Has `replace` put the history `founding` of `peer` in place of this node's, if the rule allows it at
   * this moment, and announces that. Between two lone histories the caller must have the master's word.
   */
  async giveWay(peer: Peer, founding: Version | undefined, replace: () => Promise<void>): Promise<void> {
    const { peers } = this.parts;
    this.#update();
    const verdict = precedenceOf(peers, peer);
    if (
      !verdict ||
      foundingOf(peer) !== founding ||
      (verdict.prevails !== 'theirs' && verdict.by !== 'clocks')
    )
      throw new DeploysyncError('moved', 'the histories changed meanwhile');
    const leaving = { founding: this.#state.founding };
    this.#leaving.add(leaving);
    try {
      await replace();
    } finally {
      this.#leaving.delete(leaving);
    }
    this.#announceReplaced(peer, verdict);
  }

  #announceReplaced({ identity }: Peer, verdict: Precedence): void {
    const { problems } = this.parts;
    // Cleared first, so that a second time is logged too.
    problems.clear('lineage');
    problems.report(
      'lineage',
      'history-replaced',
      `this node has given its history up for that of ${identity.name}, because ${reasonOf(verdict)}; its files join as those of a new node, and "deploysync kept" on this node lists what was replaced`,
    );
  }

  /**
   * The master is the first to call a history shared, and the others follow its word. So a node that
   * has just pulled a lone master's history, while that master gave it up, is lone too and gives way.
   */
  #seenShared(founding: Version): boolean {
    const { peers } = this.parts;
    if ([...this.#leaving].some((leaving) => leaving.founding === founding)) return false;
    const holds = (peer: Peer) => foundingOf(peer) === founding;
    if (peers.all().some((peer) => holds(peer) && claimOf(peer)?.shared)) return true;
    // A history that is about to give way must not become too strong for it by a newcomer's copy.
    return (
      followersOf(peers).some(holds) &&
      !peers.all().some((peer) => precedenceOf(peers, peer)?.prevails === 'theirs')
    );
  }

  #update(): void {
    const { peers, replica } = this.parts;
    const founding = replica.head?.founding.id ?? null;
    if (founding !== this.#state.founding) this.#take({ ...this.#state, founding, shared: false });
    const { shared, adoptions } = this.#state;
    const heard = peers.all().flatMap(({ announcement }) => announcement.lineage?.adoptions ?? []);
    this.#take({
      founding,
      shared: shared || (founding !== null && this.#seenShared(founding)),
      adoptions: heard.length > 0 ? latest([...adoptions, ...heard]) : adoptions,
    });
  }

  #take(state: Stored): void {
    this.#state = state;
    try {
      if (JSON.stringify(state) !== JSON.stringify(this.#cell.value)) this.#cell.set(state);
    } catch {
      // The disk is full; the next heartbeat tries again.
    }
    this.#announce({ lineage: toAnnounce(state, this.parts) });
  }
}
