import { z } from 'zod';
import type { Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import { gossip, sharedEntry } from '../cluster/membership/gossip.js';
import { type Announcer, isMaster, masterPeer, type Peer, type Peers } from '../cluster/membership/peers.js';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { messageOf } from '../base/errors.js';
import type { Conflict, ConflictLog, Sides } from '../repository/index/conflict-log.js';
import { isFile } from '../repository/item.js';
import { fromRow, toRow } from '../repository/item-row.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';
import { describeLosses } from './describe-losses.js';

/** The items of an open conflict's versions, one version after another, and how many each has. Null if the node lacks them. */
const SIDES = procedure('conflict-sides', shape(is.term), shape(z.array(is.count).nullable(), is.itemRow));

/** Has the master fetch what the asking node has changed in the list. */
const PULL = procedure('conflict-pull', shape(z.null()), shape(z.null()));

export interface OpenConflictsParts {
  readonly peers: Peers;
  readonly conflicts: ConflictLog;
  readonly content: Content;
  readonly clock: Clock;
  readonly problems: Problems;
  readonly log: Log;
}

const RETRY_MS = 5_000;

/** Spreads the list of conflicts, reports those that await an operator, and has every node hold both versions of each open one. */
export class OpenConflicts {
  /** Those whose items and bytes are all here. */
  #complete = new Set<string>();
  #gathering = false;
  #notBeforeMs = 0;
  #seen?: object;
  readonly #announce: Announcer<'openConflicts'>;
  readonly #pull: (peer: Peer, evenUnannounced: boolean) => Promise<void>;
  #described?: readonly Conflict[];

  constructor(private readonly parts: OpenConflictsParts) {
    const { peers, conflicts } = parts;
    this.#announce = peers.claim('openConflicts');
    this.#pull = gossip(peers, 'conflictMark', conflicts.shared, sharedEntry(is.conflict));
    peers.serve(PULL, async (_request, peer) => {
      await this.#pull(peer, true);
      this.#reportLosses();
      return { body: null };
    });
    // A rejection makes no revision, so nothing else would announce it before the loser is in sync again.
    conflicts.recorded.add(() => peers.changed());
    peers.serve(SIDES, ({ body }) => {
      const sides = conflicts.sidesOf(body);
      return { body: sides?.map(({ length }) => length) ?? null, rows: sides?.flat().map(toRow) };
    });
    peers.onChange(() => this.#update());
  }

  /** Makes a change to the list as the master has it. If that is out of reach, gossip brings it later. */
  async amend<Result>(change: () => Result): Promise<Result> {
    const { peers } = this.parts;
    const master = masterPeer(peers);
    if (master) await this.#pull(master, true).catch(() => undefined);
    const result = change();
    this.#reportLosses();
    peers.changed();
    await master?.connection.request(PULL, { body: null }).catch(() => undefined);
    return result;
  }

  /** From this node, or from any that has them. */
  async sidesOf(id: string): Promise<Sides | undefined> {
    const { peers, conflicts } = this.parts;
    for (const { connection } of peers.all()) {
      if (conflicts.sidesOf(id)) break;
      const reply = await connection.request(SIDES, { body: id }).catch(() => null);
      const items = reply?.rows.map(fromRow) ?? [];
      if (reply?.body)
        conflicts.holdSides(
          id,
          reply.body.map((length) => items.splice(0, length)),
        );
    }
    return conflicts.sidesOf(id);
  }

  #reportLosses(): void {
    const { peers, conflicts, problems } = this.parts;
    const listed = isMaster(peers) ? conflicts.unacknowledged : undefined;
    if (listed !== this.#described) problems.set('conflict-losses', describeLosses(listed ?? []));
    this.#described = listed;
  }

  #update(): void {
    const { peers, conflicts, problems, clock, log } = this.parts;
    const { open } = conflicts;
    this.#announce({ openConflicts: open.length });
    const [newest] = isMaster(peers) ? open : [];
    const more = open.length > 1 ? ` and ${open.length - 1} more` : '';
    if (newest)
      problems.report(
        'conflicts',
        'conflict',
        `the conflict on ${newest.path}${more} awaits a ruling; see "deploysync conflicts"`,
      );
    else problems.clear('conflicts');
    this.#reportLosses();

    const changed = this.#seen !== conflicts.shared.seen;
    const incomplete = open.some(({ id }) => !this.#complete.has(id));
    if (this.#gathering || !(changed || (incomplete && clock.monotonic() >= this.#notBeforeMs))) return;
    this.#gathering = true;
    this.#seen = conflicts.shared.seen;
    this.#gather()
      .catch((error: unknown) =>
        log.debug({ reason: messageOf(error) }, 'cannot fetch the versions of a conflict yet'),
      )
      .finally(() => {
        this.#gathering = false;
        this.#notBeforeMs = clock.monotonic() + RETRY_MS;
      });
  }

  async #gather(): Promise<void> {
    const { conflicts, content } = this.parts;
    conflicts.release();
    this.#complete = new Set(conflicts.open.map(({ id }) => id).filter((id) => this.#complete.has(id)));
    for (const { id } of conflicts.open) {
      const sides = this.#complete.has(id) ? undefined : await this.sidesOf(id);
      if (sides && (await content.fetch(sides.flat().filter(isFile))).size === 0) this.#complete.add(id);
    }
  }
}
