import { z } from 'zod';
import type { Clock } from '../base/clock.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import { nothing, procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import type { Member } from '../member/member.js';
import type { Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { isLive } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import type { Workspace } from '../repository/workspace.js';

const ASK_MS = 1_000;
/** Applying a deployment need not change a node's announcement, so an answer also ages. */
const FRESH_MS = { busy: 1_000, calm: 10_000 };

const names = z.object({ names: z.array(is.deployment).max(LIMITS.namedDeployments), count: is.count });
const backlog = z.object({
  /** Its records have changed, and its directory has yet to follow. */
  pending: names,
  /** It has offered edits, and awaits the verdict. */
  offered: names,
  /** Removed there, and held for an operator's ruling. */
  held: names,
});
/** The deployments in which a node's directory differs from its records: all that its announcement does not tell. */
export type Backlog = z.infer<typeof backlog>;

const BACKLOG = procedure('backlog', nothing, shape(backlog), ASK_MS);

const listed = (all: readonly string[]) => ({
  names: all.slice(0, LIMITS.namedDeployments),
  count: all.length,
});
const NO_BACKLOG: Backlog = { pending: listed([]), offered: listed([]), held: listed([]) };

export interface BacklogParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly placement: Placement;
  readonly workspace: Workspace;
  readonly member: Member;
  readonly clock: Clock;
}

function ownBacklog({ peers, replica, placement, workspace, member }: BacklogParts): Backlog {
  const offered = member.outbox.pending?.deployments ?? [];
  let held: string[] = [];
  // While a hold is on, it takes in every removal that has not been offered.
  if (peers.announcement.problems.some(({ code }) => code === 'removals-held')) {
    const others = new Set([...workspace.deployments(), ...offered]);
    held = placement
      .children('')
      .flatMap(({ item }) => (isLive(item) && !others.has(item.relativePath) ? item.relativePath : []));
  }
  return { pending: listed(replica.pending.deployments()), offered: listed(offered), held: listed(held) };
}

export function serveGrid(parts: BacklogParts): void {
  parts.peers.serve(BACKLOG, () => ({ body: ownBacklog(parts) }));
}

type Node = Peers | Peer;

interface Answer {
  staleAtMs: number;
  readonly backlog: Promise<Backlog | null>;
}

/** Asks only the nodes that are not in sync, and shares each answer among all who look. */
export class Backlogs {
  readonly #answers = new WeakMap<is.Announcement, Answer>();

  constructor(private readonly parts: BacklogParts) {}

  /** Null if the node does not answer in time. */
  of(node: Node): Promise<Backlog | null> {
    const { announcement } = node;
    if (announcement.state === 'in-sync') return Promise.resolve(NO_BACKLOG);
    const { clock } = this.parts;
    const known = this.#answers.get(announcement);
    if (known && clock.monotonic() < known.staleAtMs) return known.backlog;
    const age = (given: Backlog | null) => {
      // In a rollout all nodes are syncing, and each announces its every step.
      const calm =
        given && (announcement.rollouts.open.length > 0 || given.pending.count + given.offered.count === 0);
      answer.staleAtMs = clock.monotonic() + (calm ? FRESH_MS.calm : FRESH_MS.busy);
      return given;
    };
    const answer: Answer = { staleAtMs: Infinity, backlog: this.#ask(node).then(age, () => age(null)) };
    this.#answers.set(announcement, answer);
    return answer.backlog;
  }

  async #ask(node: Node): Promise<Backlog> {
    if (!('connection' in node)) return ownBacklog(this.parts);
    return (await node.connection.request(BACKLOG, { body: null })).body;
  }
}
