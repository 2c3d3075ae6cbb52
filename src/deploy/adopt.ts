import { DeploysyncError } from '../base/errors.js';
import type { Version } from '../repository/version.js';
import { pause, type Clock } from '../base/clock.js';
import { namesOf } from '../cluster/membership/foreign-nodes.js';
import type { Lineage } from '../cluster/membership/lineage.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import { foundingOf, isAdopted, precedenceOf } from '../cluster/membership/precedence.js';
import { reportOn, type ReportParts } from '../release/report.js';

export interface AdoptParts extends ReportParts {
  readonly lineage: Lineage;
  readonly clock: Clock;
}

export interface Adopted {
  /** The nodes within reach whose history was taken. */
  readonly from: string[];
  /** The nodes that have taken it. */
  readonly adopted: string[];
  /** Those of them that are of this side take it when they return. */
  readonly unreachable: string[];
}

const POLL_MS = 50;

const sortedNames = (nodes: readonly Pick<Peer, 'identity'>[]) =>
  nodes.map(({ identity }) => identity.name).sort();

/** The nodes of the one history to adopt. One that is adopted already counts, so that the command can be run again. */
function choose(peers: Peers, named: string | undefined): Peer[] {
  const candidates = peers.all().filter((peer) => {
    const verdict = precedenceOf(peers, peer);
    return verdict?.prevails === 'neither' || (verdict?.prevails === 'theirs' && verdict.by === 'adoption');
  });
  const sides = [...new Set(candidates.map(foundingOf))].map((founding) =>
    candidates.filter((peer) => foundingOf(peer) === founding),
  );
  const [chosen, another] = sides.filter((side) => named === undefined || sortedNames(side).includes(named));
  const listed = sides.map((side) => `that of ${namesOf(side)}`).join('; ');
  if (another)
    throw new DeploysyncError(
      'ambiguous',
      `several foreign histories are within reach (${listed}); name a node of the one to take, as in "deploysync adopt NODE"`,
    );
  if (chosen) return chosen;
  throw new DeploysyncError(
    'no-foreign-history',
    sides.length > 0
      ? `${named ?? ''} is no node with a foreign history within reach; name a node of one of these: ${listed}`
      : `no foreign history is within reach of ${peers.identity.name}, so there is nothing to adopt; "deploysync status" lists foreign-history when there is one`,
  );
}

/** Records that this node's whole side takes a foreign history. Returns the two foundings. */
export function orderAdoption(
  { peers, lineage }: Pick<AdoptParts, 'peers' | 'lineage'>,
  named?: string,
): { from: Version; to: Version } {
  const [peer] = choose(peers, named);
  const [from, to] = [foundingOf(peers), peer && foundingOf(peer)];
  if (!peer || from === undefined || to === undefined) throw new Error('foreign nodes both have a history');
  if (precedenceOf(peers, peer)?.prevails === 'neither') lineage.adopt(from, to);
  return { from, to };
}

/** The nodes whose directories hold the history `founding`. A node's `state` does not tell, as any problem hides it. */
async function holding(parts: AdoptParts, founding: Version): Promise<string[]> {
  const { head } = parts.replica;
  if (head?.founding.id !== founding) return [];
  const { nodes } = await reportOn(parts, head, null);
  return nodes.flatMap(({ name, state }) =>
    ['healthy', 'failed', 'rolled-back'].includes(state) ? name : [],
  );
}

/** Orders the adoption, and waits until every node of this side that is within reach holds the other's content. */
export async function adopt(
  parts: AdoptParts,
  { named, timeoutMs, signal }: { named?: string; timeoutMs: number; signal: AbortSignal },
): Promise<Adopted> {
  const { peers, foreign, clock } = parts;
  const { from, to } = orderAdoption(parts, named);
  const deadlineMs = clock.monotonic() + timeoutMs;
  const side = new Set<string>();
  for (; ; await pause(clock, POLL_MS)) {
    signal.throwIfAborted();
    for (const node of [peers, ...peers.all()]) if (foundingOf(node) === from) side.add(node.identity.name);
    const done = await holding(parts, to);
    const nodes = [peers, ...peers.all()];
    const ours = nodes.filter(({ identity }) => side.has(identity.name));
    const theirs = nodes.filter((node) => !side.has(node.identity.name) && foundingOf(node) === to);
    // This node may have moved before it heard of the other order, and the rest of its side then never will.
    const staying = ours.filter((node) => foundingOf(node) === from);
    if (staying.length > 0 && !isAdopted(from, to, peers.announcement.lineage?.adoptions ?? []))
      throw new DeploysyncError(
        'adopted-on-both-sides',
        `the other side ran adopt too, so this side's history stays on ${namesOf(staying)}; if "deploysync status" still lists foreign-history, run it again on one side only`,
      );
    const behind = ours.filter(
      (node) =>
        foundingOf(node) !== to ||
        !done.includes(node.identity.name) ||
        node.announcement.state === 'syncing',
    );
    if (behind.length === 0) {
      const unreachable = foreign.members.flatMap(({ name }) => (peers.get(name) ? [] : name)).sort();
      return { from: sortedNames(theirs), adopted: sortedNames(ours), unreachable };
    }
    if (clock.monotonic() >= deadlineMs)
      throw new DeploysyncError(
        'timeout',
        `the other history has not been taken yet by ${namesOf(behind)}; the adoption stands and goes on, and "deploysync status" shows what it waits for`,
      );
  }
}
