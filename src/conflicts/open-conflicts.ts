import { z } from 'zod';
import type { Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import { gossip, sharedEntry } from '../cluster/membership/gossip.js';
import { type Announcer, isMaster, type Peers } from '../cluster/membership/peers.js';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { messageOf } from '../base/errors.js';
import type { ConflictLog, Sides } from '../repository/index/conflict-log.js';
import { isFile } from '../repository/item.js';
import { fromRow, toRow } from '../repository/item-row.js';
import type { Log } from '../base/log.js';
import type { Problems } from '../base/problems.js';

/** The items of an open conflict's versions, one version after another, and how many each has. Null if the node lacks them. */
const SIDES = procedure('conflict-sides', shape(is.term), shape(z.array(is.count).nullable(), is.itemRow));

export interface OpenConflictsParts {
  readonly peers: Peers;
  readonly conflicts: ConflictLog;
  readonly content: Content;
  readonly clock: Clock;
  readonly problems: Problems;
  readonly log: Log;
}

const RETRY_MS = 5_000;

/** Spreads the list of conflicts, and has every node hold both versions of each open one. */
export class OpenConflicts {
  /** Those whose items and bytes are all here. */
  #complete = new Set<string>();
  #gathering = false;
  #notBeforeMs = 0;
  #seen?: object;
  readonly #announce: Announcer<'openConflicts'>;

  constructor(private readonly parts: OpenConflictsParts) {
    const { peers, conflicts } = parts;
    this.#announce = peers.claim('openConflicts');
    gossip(peers, 'conflictMark', conflicts.shared, sharedEntry(is.conflict));
    peers.serve(SIDES, ({ body }) => {
      const sides = conflicts.sidesOf(body);
      return { body: sides?.map(({ length }) => length) ?? null, rows: sides?.flat().map(toRow) };
    });
    peers.onChange(() => this.#update());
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
