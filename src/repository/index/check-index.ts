// Reads a whole index. It runs as a process of its own, because LMDB maps its file, and a damaged one
// may end the reader with a signal rather than an error. `find-damage.ts` reads what it prints.
import { closeSync, openSync, readSync, writeSync } from 'node:fs';
import { messageOf } from '../../base/errors.js';
import { TABLES } from './database.js';
import { LmdbDatabase } from './lmdb-database.js';

/** From lmdb.h. The others, such as MDB_VERSION_MISMATCH and MDB_READERS_FULL, can befall a sound file. */
const DAMAGE_CODES = {
  MDB_PAGE_NOTFOUND: -30797,
  MDB_CORRUPTED: -30796,
  MDB_INVALID: -30793,
  MDB_CURSOR_FULL: -30787,
  MDB_INCOMPATIBLE: -30784,
};

function provesDamage(error: unknown): boolean {
  // A value that is not JSON.
  if (error instanceof SyntaxError) return true;
  if (!(error instanceof Error)) return false;
  // The binding has no code for a key that is longer than any that LMDB writes.
  return 'code' in error
    ? Object.values<unknown>(DAMAGE_CODES).includes(error.code)
    : error.message.startsWith('Invalid key size');
}

const MAGIC = Buffer.from(Uint32Array.of(0xbeefc0de).buffer);
const PAGE_SIZES = [4096, 8192, 16_384, 32_768, 65_536];

/** LMDB checks the first of its two header pages only, and believes whatever the second says. */
function lacksSecondHeader(file: string): boolean {
  const start = Buffer.alloc(2 * Math.max(...PAGE_SIZES));
  const fd = openSync(file, 'r');
  readSync(fd, start);
  closeSync(fd);
  const at = start.subarray(0, 64).indexOf(MAGIC);
  return at >= 0 && PAGE_SIZES.every((size) => start.indexOf(MAGIC, size + at) !== size + at);
}

async function damageIn(file: string): Promise<string | null> {
  if (lacksSecondHeader(file)) return 'its second page is no header';
  const database = new LmdbDatabase(file);
  for (const name of TABLES) {
    let values = 0;
    for (const value of database.table(name).values()) if (value !== undefined) values += 1;
    // A damaged page can end the reading early with no error.
    if (values !== database.count(name))
      return `the table ${name} gives ${values} of its ${database.count(name)} values`;
  }
  await database.close();
  return null;
}

async function writeSample(file: string): Promise<void> {
  const database = new LmdbDatabase(file);
  database.transaction(() => database.table('meta').put('sample', true));
  await database.close();
}

const [file = '', mode] = process.argv.slice(2);
if (mode === 'sample') await writeSample(file);
writeSync(1, 'reading\n');
const damage = await damageIn(file).catch((error: unknown) => {
  if (!provesDamage(error)) throw error;
  return error instanceof SyntaxError ? 'a value is not JSON' : messageOf(error);
});
writeSync(1, damage === null ? 'sound\n' : `damaged: ${damage}\n`);
