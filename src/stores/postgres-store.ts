import { hash as digest } from 'node:crypto';
import type { PoolClient } from 'pg';
import { itemRow } from '../cluster/schemas.js';
import { codeOf, DeploysyncError } from '../base/errors.js';
import type { Item } from '../repository/item.js';
import { fromRow, toRow } from '../repository/item-row.js';
import { LIMITS } from '../base/limits.js';
import { toBytes } from '../repository/path.js';
import type { StoredObject } from '../repository/store/objects.js';
import type { Version } from '../repository/version.js';
import { PostgresPool } from './postgres-pool.js';
import { postgresSettingsOf } from './postgres-settings.js';
import { ensureTables } from './postgres-tables.js';
import {
  inBatches,
  storeMoved,
  type RevisionStore,
  type StoreCommit,
  type StoreHead,
} from './revision-store.js';
import { decode, decodeRevision, decodeStep, encodeStep, headRow } from './stored-rows.js';

const ROWS_PER_QUERY = 2000;
const PACK_BYTES = 1024 * 1024;

/** On the server's side too: a master that is paused or cut off must not hold its successor's writes up. */
const TIMEOUTS = ['statement_timeout', 'idle_in_transaction_session_timeout']
  .map((name) => `SET LOCAL ${name} = ${LIMITS.requestMs}`)
  .join('; ');

const binary = (hashes: readonly string[]) => hashes.map((hash) => Buffer.from(hash, 'hex'));
const keyOf = (path: string) => digest('sha256', toBytes(path), 'buffer');
/** As ASCII, which a database of any encoding can hold. */
const ascii = (value: unknown) =>
  JSON.stringify(value).replace(
    /[^ -~]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );

const OBJECTS = `SELECT encode(hash, 'hex') AS hash, list, substring(bytes FROM start + 1 FOR length) AS bytes
  FROM deploysync_objects JOIN deploysync_packs ON pack = id WHERE cluster = $1`;

export class PostgresStore implements RevisionStore {
  readonly #pool: PostgresPool;
  readonly #inUse = new Set<PoolClient>();
  #checked = false;

  constructor(
    url: string,
    private readonly cluster: string,
    private readonly readOnly: boolean,
  ) {
    this.#pool = new PostgresPool(postgresSettingsOf(url, process.env));
  }

  async #transaction<Result>(work: (client: PoolClient) => Promise<Result>, manner = ''): Promise<Result> {
    const client = await this.#pool.connect();
    this.#inUse.add(client);
    let failed = true;
    try {
      if (!this.#checked) {
        await client.query(`BEGIN; ${TIMEOUTS}`);
        this.#checked = await ensureTables(client, !this.readOnly);
        await client.query('COMMIT');
        if (!this.#checked)
          throw new DeploysyncError('store-empty', 'it has no deploysync tables, and is read-only');
      }
      await client.query(`BEGIN ${manner}; ${TIMEOUTS}`);
      const result = await work(client);
      await client.query('COMMIT');
      failed = false;
      return result;
    } finally {
      // Closing the connection rolls back. The database may have been replaced, or another server promoted, by the time of the next.
      if (this.#inUse.delete(client)) client.release(failed);
      if (failed) {
        this.#checked = false;
        this.#pool.forget();
      }
    }
  }

  async #rows<Row extends object>(text: string, ...values: unknown[]): Promise<Row[]> {
    return (await this.#transaction((client) => client.query<Row>(text, [this.cluster, ...values]))).rows;
  }

  async #head(client: PoolClient): Promise<StoreHead | null> {
    const query = 'SELECT generation, head FROM deploysync_heads WHERE cluster = $1';
    const [row] = (await client.query<{ generation: string; head: string }>(query, [this.cluster])).rows;
    return row ? { ...decode(headRow, row.head), generation: Number(row.generation) } : null;
  }

  head() {
    return this.#transaction((client) => this.#head(client)).catch((error: unknown) =>
      codeOf(error) === 'store-empty' ? null : Promise.reject(error as Error),
    );
  }

  load() {
    return this.#transaction(async (client) => {
      const head = await this.#head(client);
      const records: Item[] = [];
      await client.query('DECLARE items CURSOR FOR SELECT item FROM deploysync_items WHERE cluster = $1', [
        this.cluster,
      ]);
      for (;;) {
        const { rows } = await client.query<{ item: Buffer }>(`FETCH ${ROWS_PER_QUERY} FROM items`);
        if (rows.length === 0) return { head, records };
        for (const { item } of rows) records.push(fromRow(decode(itemRow, item.toString())));
      }
    }, 'ISOLATION LEVEL REPEATABLE READ READ ONLY');
  }

  revisions() {
    return this.#rows<{ id: Version; stepped: boolean }>(
      'SELECT id, step IS NOT NULL AS stepped FROM deploysync_revisions WHERE cluster = $1',
    );
  }

  async revision(id: Version) {
    const [row] = await this.#rows<{ revision: string }>(
      'SELECT revision FROM deploysync_revisions WHERE cluster = $1 AND id = $2',
      id,
    );
    return row && decodeRevision(row.revision);
  }

  async step(id: Version) {
    const [row] = await this.#rows<{ step: Buffer | null }>(
      'SELECT step FROM deploysync_revisions WHERE cluster = $1 AND id = $2',
      id,
    );
    return row?.step ? decodeStep(row.step.toString()) : undefined;
  }

  commit(from: StoreHead | null, { head, changes, history, dropped }: StoreCommit): Promise<void> {
    return this.#transaction(async (client) => {
      const run = (text: string, ...values: unknown[]) => client.query(text, [this.cluster, ...values]);
      // First, as the row's lock puts writers in order.
      const { rowCount } = await (from
        ? run(
            'UPDATE deploysync_heads SET generation = generation + 1, head = $2 WHERE cluster = $1 AND generation = $3',
            ascii(head),
            from.generation,
          )
        : run('INSERT INTO deploysync_heads VALUES ($1, 1, $2) ON CONFLICT DO NOTHING', ascii(head)));
      if (rowCount !== 1) throw storeMoved();
      for (const batch of inBatches([...changes], ROWS_PER_QUERY)) {
        const items = batch.flatMap(([, item]) => item ?? []);
        const gone = batch.flatMap(([path, item]) => (item ? [] : [keyOf(path)]));
        if (gone.length > 0)
          await run('DELETE FROM deploysync_items WHERE cluster = $1 AND key = ANY ($2)', gone);
        await run(
          `INSERT INTO deploysync_items SELECT $1, * FROM unnest($2::bytea[], $3::bytea[], $4::bytea[])
           ON CONFLICT (cluster, key) DO UPDATE SET item = excluded.item`,
          items.map(({ relativePath }) => keyOf(relativePath)),
          items.map(({ relativePath }) => toBytes(relativePath)),
          items.map((item) => Buffer.from(JSON.stringify(toRow(item)))),
        );
      }
      for (const { revision, step } of history) {
        await run(
          `INSERT INTO deploysync_revisions VALUES ($1, $2, $3, $4) ON CONFLICT (cluster, id)
           DO UPDATE SET revision = excluded.revision, step = coalesce(excluded.step, deploysync_revisions.step)`,
          revision.id,
          ascii(revision),
          step ? Buffer.from(encodeStep(step)) : null,
        );
      }
      if (dropped.length > 0)
        await run('DELETE FROM deploysync_revisions WHERE cluster = $1 AND id = ANY ($2)', dropped);
    });
  }

  async lacking(hashes: readonly string[]): Promise<string[]> {
    const query =
      "SELECT encode(hash, 'hex') AS hash FROM deploysync_objects WHERE cluster = $1 AND hash = ANY ($2)";
    const present = new Set(
      (await this.#rows<{ hash: string }>(query, binary(hashes))).map(({ hash }) => hash),
    );
    return hashes.filter((hash) => !present.has(hash));
  }

  get(hashes: readonly string[]): Promise<StoredObject[]> {
    return this.#rows<StoredObject>(`${OBJECTS} AND hash = ANY ($2)`, binary(hashes));
  }

  /** Small objects share a row of about a megabyte. */
  async #insert(client: PoolClient, objects: readonly StoredObject[]): Promise<void> {
    const distinct = [...new Map(objects.map((object) => [object.hash, object])).values()];
    for (let next = 0; next < distinct.length;) {
      const [pack, starts]: [StoredObject[], number[]] = [[], []];
      for (let bytes = 0, object; bytes < PACK_BYTES && (object = distinct[next]); next++) {
        pack.push(object);
        starts.push(bytes);
        bytes += object.bytes.length;
      }
      await client.query(
        `WITH pack AS (INSERT INTO deploysync_packs (bytes) VALUES ($2) RETURNING id)
         INSERT INTO deploysync_objects SELECT $1, hash, id, start, length, list
         FROM pack, unnest($3::bytea[], $4::integer[], $5::integer[], $6::boolean[]) AS given (hash, start, length, list)
         ON CONFLICT (cluster, hash) DO UPDATE SET pack = excluded.pack, start = excluded.start, length = excluded.length, list = excluded.list`,
        [
          this.cluster,
          Buffer.concat(pack.map(({ bytes }) => bytes)),
          binary(pack.map(({ hash }) => hash)),
          starts,
          pack.map(({ bytes }) => bytes.length),
          pack.map(({ list }) => list),
        ],
      );
    }
  }

  put(objects: readonly StoredObject[]): Promise<void> {
    return this.#transaction((client) => this.#insert(client, objects));
  }

  async hashes(): Promise<string[]> {
    const query =
      "SELECT encode(hash, 'hex') AS hash FROM deploysync_objects WHERE cluster = $1 ORDER BY list DESC, pack";
    return (await this.#rows<{ hash: string }>(query)).map(({ hash }) => hash);
  }

  /** What else their packs hold is packed anew, so that the bytes are really gone. */
  async remove(hashes: readonly string[]): Promise<void> {
    const query = 'SELECT DISTINCT pack FROM deploysync_objects WHERE cluster = $1 AND hash = ANY ($2)';
    for (const batch of inBatches(await this.#rows<{ pack: string }>(query, binary(hashes)), 8)) {
      const packs = batch.map(({ pack }) => pack);
      await this.#transaction(async (client) => {
        const { rows } = await client.query<StoredObject>(
          `${OBJECTS} AND pack = ANY ($2) AND hash <> ALL ($3)`,
          [this.cluster, packs, binary(hashes)],
        );
        await client.query('DELETE FROM deploysync_packs WHERE id = ANY ($1)', [packs]);
        await this.#insert(client, rows);
      });
    }
    await this.#transaction((client) =>
      client.query(
        'DELETE FROM deploysync_packs WHERE NOT EXISTS (SELECT FROM deploysync_objects WHERE pack = id)',
      ),
    );
  }

  /** It does not wait for a query that hangs. */
  close(): Promise<void> {
    for (const client of this.#inUse) client.release(true);
    this.#inUse.clear();
    this.#pool.close();
    return Promise.resolve();
  }
}
