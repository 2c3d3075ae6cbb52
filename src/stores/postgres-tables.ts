import type { PoolClient } from 'pg';
import { refuseNewerStore, STORE_FORMAT } from './revision-store.js';

// Several clusters may share a database. An item's key is its path's hash, as an index entry ends at
// about 2,700 bytes. Packs are stored uncompressed, so that a part of one is read without the rest.
const TABLES = `
  CREATE TABLE deploysync_format (version integer NOT NULL);
  INSERT INTO deploysync_format VALUES (${STORE_FORMAT});
  CREATE TABLE deploysync_heads (cluster text PRIMARY KEY, generation bigint NOT NULL, head text NOT NULL);
  CREATE TABLE deploysync_items (
    cluster text, key bytea, path bytea NOT NULL, item bytea NOT NULL, PRIMARY KEY (cluster, key));
  CREATE TABLE deploysync_revisions (
    cluster text, id text, revision text NOT NULL, step bytea, PRIMARY KEY (cluster, id));
  CREATE TABLE deploysync_packs (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, bytes bytea NOT NULL);
  ALTER TABLE deploysync_packs ALTER bytes SET STORAGE EXTERNAL;
  CREATE TABLE deploysync_objects (
    cluster text, hash bytea, pack bigint NOT NULL REFERENCES deploysync_packs ON DELETE CASCADE,
    start integer NOT NULL, length integer NOT NULL, list boolean NOT NULL, PRIMARY KEY (cluster, hash));
  CREATE INDEX ON deploysync_objects (pack);
`;

/** Any number that only we use. */
const CREATION_LOCK = 0x64706c79;

async function formatOf(client: PoolClient): Promise<number | undefined> {
  const found = await client.query(
    "SELECT FROM pg_tables WHERE tablename = 'deploysync_format' AND schemaname = ANY (current_schemas(false))",
  );
  if (found.rowCount === 0) return undefined;
  return (await client.query<{ version: number }>('SELECT version FROM deploysync_format')).rows[0]?.version;
}

/** Call inside a transaction. False if there are no tables, and none may be made. */
export async function ensureTables(client: PoolClient, mayCreate: boolean): Promise<boolean> {
  if (mayCreate) await client.query('SELECT pg_advisory_xact_lock($1)', [CREATION_LOCK]);
  const format = await formatOf(client);
  if (format !== undefined) refuseNewerStore(format);
  else if (mayCreate) await client.query(TABLES);
  return format !== undefined || mayCreate;
}
