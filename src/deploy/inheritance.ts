import { z } from 'zod';
import { messageOf } from '../base/errors.js';
import { jsonBytes } from '../base/json-bytes.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import type { Peer, Peers } from '../cluster/membership/peers.js';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import type { Content } from '../cluster/transfer/content.js';
import type { ChangeRow } from '../repository/index/change-rows.js';
import { Cell, type Database } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import { isFile } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { versionsOf, type Retention } from '../repository/store/retention.js';
import { sequenceOf, type Version } from '../repository/version.js';
import { fromStepRows, toStepRows } from './step-rows.js';

const link = z.object({
  id: is.version,
  base: is.version,
  /** A link with no rows to count stands for steps that are left out. */
  rowCount: is.count.optional(),
  revision: is.revision.optional(),
});

/** The next page of the peer's line from a revision down, with only the steps of the deployments' own versions. */
const LINE_BELOW = procedure(
  'line-below',
  shape(z.object({ from: is.version })),
  shape(
    z.object({
      links: z.array(link),
      named: z.array(z.tuple([is.deployment, is.count]).readonly()).readonly(),
      others: is.count,
    }),
    is.changeRow,
  ),
  LIMITS.transferRequestMs,
);

const PAGE_ROWS = 20_000;
const PAGE_BYTES = 1024 * 1024;

export interface InheritanceParts {
  readonly replica: Replica;
  readonly database: Database;
  readonly peers: Peers;
  readonly content: Content;
  readonly log: Log;
}

function pageBelow(replica: Replica, from: Version) {
  const { history, headId } = replica;
  const claimed = new Set(versionsOf(replica).map(({ id }) => id));
  const own = history.line.from(headId).map(({ id }) => id);
  const going = new Set(own.filter((id) => !claimed.has(id)));
  const staying = history.outlines().filter(({ id }) => claimed.has(id));
  const thinned = history.thinnedFrom(own.includes(from) ? from : null, going, staying);
  const links: z.infer<typeof link>[] = [];
  const rows: ChangeRow[][] = [];
  let [rowCount, bytes] = [0, 0];
  for (const { id, base, dropped } of thinned.links) {
    if (base === null || rowCount > PAGE_ROWS || bytes > PAGE_BYTES) break;
    const revision = claimed.has(id) ? history.get(id) : undefined;
    const step = dropped ? undefined : toStepRows(history.changesOf(id) ?? []);
    links.push({ id, base, rowCount: step?.length, revision });
    rows.push(step ?? []);
    rowCount += step?.length ?? 0;
    bytes += jsonBytes(revision ?? id);
  }
  // The caller has steps of its own above `from`.
  const below = (number: number) => Math.min(number, sequenceOf(from));
  const { named, others } = history.line.horizons;
  const all = new Map(named);
  for (const [name, number] of thinned.named) all.set(name, Math.max(number, all.get(name) ?? others));
  return {
    body: {
      links,
      named: Array.from(all, ([name, number]) => [name, below(number)] as const),
      others: below(others),
    },
    rows: rows.flat(),
  };
}

/**
 * A node that has joined takes each deployment's way back over from its peers, records first and then bytes, so
 * that the way outlives the nodes that were there. Nothing waits for this.
 */
export class Inheritance {
  /** Where the line began when each connection was last asked. */
  readonly #asked = new WeakMap<Peer['connection'], Version>();
  /** Some of the bytes have yet to come. */
  readonly #owed: Cell<boolean>;
  #start?: { refoundings: number; id: Version | null };
  #running?: Promise<void>;
  #stopped = false;

  constructor(
    private readonly parts: InheritanceParts,
    private readonly retention: Retention,
  ) {
    const { peers, replica, database, log } = parts;
    this.#owed = new Cell(database, 'inheriting', false);
    peers.serve(LINE_BELOW, ({ body }) => pageBelow(replica, body.from));
    peers.onChange(() => {
      if (this.#running || this.#stopped || !peers.announcement.ready) return;
      const start = this.#lineStart();
      if (start === null || (start === replica.head?.founding.id && !this.#owed.value)) return;
      const peer = peers.all().find(({ connection }) => this.#asked.get(connection) !== start);
      if (!peer) return;
      this.#running = this.#takeFrom(peer)
        .catch((error: unknown) =>
          log.debug({ reason: messageOf(error) }, 'cannot take earlier versions over'),
        )
        .finally(() => {
          this.#asked.set(peer.connection, this.#start?.id ?? start);
          this.#running = undefined;
        });
    });
  }

  /** Null if there is nothing to come before it. */
  #lineStart(): Version | null {
    const { history, headId, refoundings } = this.parts.replica;
    if (headId === null) return null;
    if (this.#start?.refoundings !== refoundings) {
      const last = history.line.from(headId).at(-1);
      this.#start = { refoundings, id: last ? last.base : headId };
    }
    return this.#start.id;
  }

  async #takeFrom(peer: Peer): Promise<void> {
    while (!this.#stopped && (await this.#takePage(peer)));
    if (this.#owed.value) await this.#takeBytes();
  }

  async #takePage({ connection }: Peer): Promise<boolean> {
    const { replica, database } = this.parts;
    const { history } = replica;
    const from = this.#lineStart();
    if (from === null || from === replica.head?.founding.id) return false;
    const { body, rows } = await connection.request(LINE_BELOW, { body: { from } });
    this.#start = undefined;
    if (this.#stopped || this.#lineStart() !== from || body.links[0]?.id !== from) return false;
    let next = 0;
    database.transaction(() => {
      history.line.raise(body);
      for (const { id, base, rowCount, revision } of body.links) {
        if (sequenceOf(base) >= sequenceOf(id)) break;
        const step =
          rowCount === undefined
            ? undefined
            : { base, changes: fromStepRows(rows.slice(next, (next += rowCount))) };
        if (revision) history.add(history.get(id) ?? revision, step);
        if (!revision || !step) history.line.put({ id, base, deployments: [], dropped: true });
        else if (!this.#owed.value) this.#owed.set(true);
      }
    });
    this.#start = undefined;
    return this.#lineStart() !== from;
  }

  /** The newest first, and no more than `history.maxBytes` would let stay. */
  async #takeBytes(): Promise<void> {
    const { replica, content } = this.parts;
    const counted = new Set<string>();
    let roomBytes = this.retention.maxBytes;
    let read: { id: Version; changes: ReturnType<typeof replica.history.changesOf> } | undefined;
    for (const { id, deployment } of versionsOf(replica, this.retention.revisions)) {
      if (this.#stopped) return;
      if (read?.id !== id) read = { id, changes: replica.history.changesOf(id) };
      const files = (read.changes ?? [])
        .flatMap(({ path, before }) => (deploymentOf(path) === deployment && isFile(before) ? before : []))
        .filter(({ hash, relativePath }) => !counted.has(hash) && replica.get(relativePath)?.hash !== hash);
      const bytes = files.reduce((sum, { size }) => sum + size, 0);
      if (files.length === 0 || bytes > roomBytes) continue;
      roomBytes -= bytes;
      for (const { hash } of files) counted.add(hash);
      await content.fetch(files);
    }
    // What a peer could not give may have been cut off with it, so a lone node tries again when it has company.
    if (!this.#stopped && this.parts.peers.all().length > 0) this.#owed.set(false);
  }

  stop(): void {
    this.#stopped = true;
  }
}
