import { z } from 'zod';
import { pause } from '../base/clock.js';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { digestsOf, rowsIn, segmentCountFor } from '../cluster/transfer/segments.js';
import { causeOf, codeOf, DeploysyncError } from '../base/errors.js';
import { fromChangeRow, toChangeRows } from '../repository/index/change-rows.js';
import { sameOnDisk, type Item } from '../repository/item.js';
import { fromRow, toRow } from '../repository/item-row.js';
import { inBatches } from '../stores/revision-store.js';
import { applyAgain, bearsOut } from './check-placement.js';
import { describeItem } from './describe-item.js';
import type { Asked, Everyone } from './everyone.js';
import type { Finding } from './findings.js';
import type { InspectParts } from './parts.js';

const count = is.count.min(1).max(4096);
const head = is.version.nullable();
const DIGESTS = procedure(
  'record-digests',
  shape(z.object({ count })),
  shape(z.object({ head, digests: z.array(z.string()) })),
);
const SEGMENTS = procedure(
  'record-segments',
  shape(z.object({ head, count, segments: z.array(is.count).max(4096) })),
  shape(z.null(), is.itemRow),
);
/** For each path, how far the node's placement bears its record out: not (0), in content (1), or to the letter (2). */
const PLACED = procedure('records-placed', shape(z.object({ head }), is.path), shape(z.null(), is.count));
const SET_RECORDS = procedure('set-records', shape(z.object({ head }), is.changeRow), shape(z.null()));

const SEGMENTS_PER_CALL = 512;
/** For the nodes to be at one revision. */
const PATIENCE_MS = 10_000;
const RETRY_MS = 100;

export function serveRecords(parts: InspectParts, everyone: Everyone): void {
  const { replica, placement, clock, log } = parts;
  // Each node purges its tombstones in its own time.
  function* live(): Generator<Item> {
    for (const item of replica.all()) if (!item.removed) yield item;
  }
  const requireHead = (expected: string | null) => {
    if (replica.headId !== expected) throw new DeploysyncError('moved', 'the records changed meanwhile');
  };
  everyone.serve(DIGESTS, async ({ body }) => ({
    body: { head: replica.headId, digests: await digestsOf(live(), body.count, clock) },
  }));
  everyone.serve(SEGMENTS, async ({ body }) => {
    requireHead(body.head);
    return { body: null, rows: await rowsIn(live(), body.count, body.segments, clock) };
  });
  everyone.serve(PLACED, ({ body, rows }) => {
    requireHead(body.head);
    return { body: null, rows: rows.map((path) => supportOf(replica.get(path), placement.get(path)?.item)) };
  });
  everyone.serve(SET_RECORDS, async ({ body, rows }) => {
    const changes = rows.map(fromChangeRow);
    const misplaced = changes.flatMap(([path, item]) =>
      sameOnDisk(item, placement.get(path)?.item) ? [] : path,
    );
    await applyAgain(parts, misplaced, () => {
      requireHead(body.head);
      for (const [path, item] of changes) {
        log.warn({ path, was: replica.get(path) }, 'verify replaced a record');
        replica.correct(path, item);
      }
    });
    return { body: null };
  });
}

/** Nodes whose records are all the same. */
interface Party {
  readonly nodes: [Asked, ...Asked[]];
  readonly digests: readonly string[];
}

interface Vote {
  readonly party: Party;
  readonly item: Item | null;
  readonly placed: number;
}

const textOf = (item: Item | null | undefined) => (item ? JSON.stringify(toRow(item)) : '');

function supportOf(record: Item | null, placed: Item | undefined): number {
  if (!bearsOut(placed, record)) return 0;
  return record && textOf(record) === textOf(placed) ? 2 : 1;
}

/** The record that most nodes have. In a tie, the one that its node's placement bears out. */
function winnerOf(votes: readonly Vote[]): Vote | undefined {
  const weightOf = ({ item }: Vote) =>
    votes.reduce((sum, vote) => sum + (textOf(vote.item) === textOf(item) ? vote.party.nodes.length : 0), 0);
  const most = Math.max(...votes.map(weightOf));
  const leading = votes.filter((vote) => weightOf(vote) === most);
  const agreed = (some: Vote[]) =>
    some.every(({ item }) => textOf(item) === textOf(some[0]?.item)) ? some[0] : undefined;
  const best = Math.max(1, ...leading.map(({ placed }) => placed));
  return agreed(leading) ?? agreed(leading.filter(({ placed }) => placed === best));
}

/** Compares the records of all nodes by segments, and fetches only those that differ. */
export class RecordComparison {
  /** The nodes whose records are, or have been made, those of the cluster. */
  readonly agreeing = new Set<string>();
  /** How many nodes' records were compared. */
  compared = 0;

  constructor(
    private readonly parts: InspectParts,
    private readonly repair: boolean,
    private readonly tell: (finding: Finding) => Promise<void>,
    private readonly signal: AbortSignal,
  ) {}

  async run(nodes: readonly Asked[]): Promise<void> {
    const { replica, clock } = this.parts;
    const deadlineMs = clock.monotonic() + PATIENCE_MS;
    for (;;) {
      const segments = Math.max(1, segmentCountFor(replica));
      const asked = nodes.map((node) =>
        node.connection.request(DIGESTS, { body: { count: segments } }).then(
          ({ body }) => ({ node, ...body }),
          (error: unknown) => ({ node, error }),
        ),
      );
      const all = await Promise.all(asked);
      const answers = all.filter((answer) => 'digests' in answer);
      const at = (id: string | null) => answers.filter((answer) => answer.head === id);
      const level = answers
        .map((answer) => at(answer.head))
        .reduce((a, b) => (b.length > a.length ? b : a), []);
      if (level.length < answers.length && clock.monotonic() < deadlineMs) {
        await pause(clock, RETRY_MS);
        this.signal.throwIfAborted();
        continue;
      }
      for (const answer of all) {
        const cause =
          'error' in answer
            ? causeOf(answer.error)
            : !level.includes(answer) && 'it stays at another revision than the others';
        if (cause)
          await this.tell({
            type: 'incomplete',
            node: answer.node.name,
            message: `its records were not compared: ${cause}`,
          });
      }
      this.compared = level.length;
      const parties = new Map<string, Party>();
      for (const { node, digests } of level) {
        const party = parties.get(digests.join());
        if (party) party.nodes.push(node);
        else parties.set(digests.join(), { nodes: [node], digests });
        this.agreeing.add(node.name);
      }
      return this.#compare([...parties.values()], level[0]?.head ?? null, segments).catch(
        (error: unknown) => {
          this.signal.throwIfAborted();
          this.agreeing.clear();
          const message = `the nodes' records differ, and ${codeOf(error) === 'moved' ? 'changed while they were compared' : causeOf(error)}; try again`;
          return this.tell({ type: 'incomplete', node: this.parts.peers.identity.name, message });
        },
      );
    }
  }

  async #compare(parties: readonly Party[], id: string | null, segmentCount: number): Promise<void> {
    const differing = (parties[0]?.digests ?? []).flatMap((digest, index) =>
      parties.some(({ digests }) => digests[index] !== digest) ? index : [],
    );
    for (const segments of inBatches(differing, SEGMENTS_PER_CALL)) {
      const records: Map<string, Item>[] = [];
      for (const { nodes } of parties) {
        const { rows } = await nodes[0].connection.request(SEGMENTS, {
          body: { head: id, count: segmentCount, segments },
        });
        records.push(new Map(rows.map((row) => [row[1], fromRow(row)])));
      }
      const paths = [...new Set(records.flatMap((some) => [...some.keys()]))].filter(
        (path) => new Set(records.map((some) => textOf(some.get(path)))).size > 1,
      );
      const placed = await Promise.all(
        parties.map(({ nodes }) => nodes[0].connection.request(PLACED, { body: { head: id }, rows: paths })),
      );
      const wanted = new Map<Asked, Map<string, Item | null>>();
      for (const [at, path] of paths.entries()) {
        const votes = parties.map((party, index) => ({
          party,
          item: records[index]?.get(path) ?? null,
          placed: placed[index]?.rows[at] ?? 0,
        }));
        await this.#judge(path, votes, wanted);
      }
      for (const [node, changes] of wanted) await this.#set(node, id, changes);
    }
  }

  async #judge(
    path: string,
    votes: readonly Vote[],
    wanted: Map<Asked, Map<string, Item | null>>,
  ): Promise<void> {
    const winner = winnerOf(votes);
    for (const { party, item } of votes.filter(
      (vote) => !winner || textOf(vote.item) !== textOf(winner.item),
    )) {
      const other = winner ?? votes.find((vote) => textOf(vote.item) !== textOf(item));
      const message = `it records ${describeItem(item)}, and ${other?.party.nodes[0].name ?? ''} ${describeItem(other?.item)}`;
      for (const node of party.nodes) {
        const copy = { node: node.name, place: 'records', path } as const;
        await this.tell({ type: 'difference', ...copy, kind: 'differs', message });
        if (this.repair && winner)
          wanted.set(node, (wanted.get(node) ?? new Map<string, Item | null>()).set(path, winner.item));
        else this.agreeing.delete(node.name);
        if (this.repair && !winner)
          await this.tell({
            type: 'repair',
            ...copy,
            mended: false,
            message: 'nothing tells which record is right; deploy it again',
          });
      }
    }
  }

  async #set(node: Asked, id: string | null, changes: ReadonlyMap<string, Item | null>): Promise<void> {
    const failure = await node.connection
      .request(SET_RECORDS, { body: { head: id }, rows: [...toChangeRows(changes)] })
      .then(() => null, causeOf);
    if (failure !== null) this.agreeing.delete(node.name);
    const outcome = { mended: failure === null, message: failure ?? "took the other nodes' record" };
    for (const path of changes.keys())
      await this.tell({ type: 'repair', node: node.name, place: 'records', path, ...outcome });
  }
}
