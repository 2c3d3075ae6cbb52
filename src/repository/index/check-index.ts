// Reads a whole index, and exits with 0 if it is sound. It runs as a process of its own, because
// LMDB maps its file, and a damaged one ends the reader with a signal rather than an error.
import { TABLES } from './database.js';
import { LmdbDatabase } from './lmdb-database.js';

const database = new LmdbDatabase(process.argv[2] ?? '');
let values = 0;
for (const name of TABLES)
  for (const value of database.table(name).values()) if (value !== undefined) values += 1;
await database.close();
process.stdout.write(`${values}\n`);
