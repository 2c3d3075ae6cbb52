import { Cell, type Database } from '../../repository/index/database.js';
import type { Problems } from '../../base/problems.js';
import type { Peer, Peers } from './peers.js';
import { areForeign, foundingOf, precedenceOf, reasonOf } from './precedence.js';
import type { Roster } from './roster.js';
import type { RosterEntry } from '../schemas.js';

const MOST_NAMED = 5;

export function namesOf(nodes: readonly Pick<Peer, 'identity'>[]): string {
  const names = nodes.map(({ identity }) => identity.name).sort();
  const more = names.length - MOST_NAMED;
  return names.slice(0, MOST_NAMED).join(', ') + (more > 0 ? ` and ${more} more` : '');
}

export const foreignPeers = (peers: Peers): Peer[] => peers.all().filter((peer) => areForeign(peers, peer));

/** Why this node cannot work with these foreign nodes, and the cure. */
export function describeForeign(peers: Peers, foreign: readonly Peer[]): string {
  const verdicts = foreign.flatMap((peer) => precedenceOf(peers, peer) ?? []);
  const reasons = [...new Set(verdicts.map(reasonOf))].sort().join(', and ');
  const released = foreign.filter(({ announcement }) => !announcement.lineage);
  const upgrade =
    released.length > 0
      ? `; an earlier release runs on ${namesOf(released)}, which counts as shared and must be upgraded to adopt`
      : '';
  return `the history of ${namesOf(foreign)} was founded apart from that of ${peers.identity.name}, and neither gives way, because ${reasons}; each side keeps its content until you run "deploysync adopt" on a node of the side that should give its history up${upgrade}`;
}

interface Known {
  /** Of this node's history, to which they are foreign. */
  readonly founding: string | null;
  readonly names: readonly string[];
}

/**
 * Lists `foreign-history` while a node with such a history is within reach. It remembers those nodes
 * for as long as the roster does, so that one that is stopped does not count as a missing member.
 */
export class ForeignNodes {
  readonly #cell: Cell<Known>;
  #known: Known;

  constructor(
    private readonly parts: { peers: Peers; roster: Roster; database: Database; problems: Problems },
  ) {
    this.#cell = new Cell<Known>(parts.database, 'foreign-nodes', { founding: null, names: [] });
    this.#known = this.#cell.value;
    parts.peers.onChange(() => this.#update(), 'qualify');
  }

  /** As it is now, or as it was when last within reach. */
  has(name: string): boolean {
    const { peers } = this.parts;
    const peer = peers.get(name);
    if (peer) return areForeign(peers, peer);
    return this.#known.names.includes(name) && this.#known.founding === foundingOf(peers);
  }

  /** The other nodes on the roster that are not foreign. */
  get members(): RosterEntry[] {
    return this.parts.roster.others.filter(({ name }) => !this.has(name));
  }

  #update(): void {
    const { peers, roster, problems } = this.parts;
    const foreign = foreignPeers(peers);
    if (foreign.length === 0) problems.clear('foreign');
    else problems.report('foreign', 'foreign-history', describeForeign(peers, foreign));

    const names = roster.others.flatMap(({ name }) => (this.has(name) ? name : [])).sort();
    this.#known = { founding: names.length > 0 ? (foundingOf(peers) ?? null) : null, names };
    try {
      if (JSON.stringify(this.#known) !== JSON.stringify(this.#cell.value)) this.#cell.set(this.#known);
    } catch {
      // The disk is full; the next heartbeat tries again.
    }
  }
}
