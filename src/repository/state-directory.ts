import { chmodSync, existsSync, readdirSync, readFileSync, renameSync, rmSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { causeOf, codeOf, DeploysyncError } from '../base/errors.js';
import { fsyncPathSync, makeDurableDirectory, replaceDurably } from './file-io.js';
import { findDamage } from './index/find-damage.js';
import { LmdbDatabase } from './index/lmdb-database.js';
import { migrateFromFormat1 } from './index/migrate.js';

const STATE_FORMAT = 3;

const OWN_NAMES =
  /^(?:(?:format|sealed)(?:\.new)?|lock|index\.mdb(?:-sample)?(?:-lock)?|packs|kept|staging|witness|git|hooks|damaged|lost\+found)$/;

/** Undefined only if it is not there. `existsSync` says the same of a path that it cannot look at. */
const statOf = (path: string) => statSync(path, { throwIfNoEntry: false });

function readText(file: string): string | null {
  return statOf(file) ? readFileSync(file, 'utf8') : null;
}

/** Changes nothing on disk. */
export function refuseForeignState(directory: string): void {
  if (!existsSync(directory)) return;
  const format = /^deploysync state (\d+)/.exec(readText(join(directory, 'format')) ?? '')?.[1];
  if (Number(format) > STATE_FORMAT) {
    throw new DeploysyncError(
      'newer-format',
      `the state directory ${directory} has format ${format ?? ''}, and this deploysync reads up to ${STATE_FORMAT}; upgrade deploysync`,
    );
  }
  const stranger = format === undefined && readdirSync(directory).find((name) => !OWN_NAMES.test(name));
  if (stranger)
    throw new DeploysyncError(
      'config',
      `stateDir: ${directory} holds ${stranger}, which is not the agent's; choose an empty directory`,
    );
}

async function requireVerdict(directory: string, index: string): Promise<string | null> {
  try {
    return await findDamage(index);
  } catch (error) {
    throw new DeploysyncError(
      'state',
      `cannot check the index ${index}: ${causeOf(error)}; nothing was discarded: remove the cause and start again, or move ${directory} away to join with no records`,
    );
  }
}

/** Returns where they went. The index goes first: packs without one are set aside by the next start. */
function setAside(directory: string): string {
  const aside = join(directory, 'damaged', new Date().toISOString());
  makeDurableDirectory(aside);
  for (const name of ['index.mdb', 'index.mdb-lock', 'staging', 'packs']) {
    if (statOf(join(directory, name))) renameSync(join(directory, name), join(aside, name));
  }
  for (const changed of [aside, directory]) fsyncPathSync(changed);
  return aside;
}

/** The agent may have made any of them just now. */
function syncAncestors(directory: string): void {
  const { dev } = statSync(directory);
  for (let path = directory; path !== dirname(path) && statSync(dirname(path)).dev === dev;) {
    try {
      fsyncPathSync((path = dirname(path)));
    } catch (error) {
      // It did not make one that it may not read.
      if (codeOf(error) !== 'EACCES') throw error;
    }
  }
}

export interface StateDirectory {
  readonly database: LmdbDatabase;
  /** Why the node starts with no records although it had some. */
  readonly reset: string | null;
  close(): Promise<void>;
}

/** The caller holds the lock. An index that was not closed cleanly, or was touched since, is read through first. */
export async function openStateDirectory(directory: string): Promise<StateDirectory> {
  const [index, seal, format] = [
    join(directory, 'index.mdb'),
    join(directory, 'sealed'),
    join(directory, 'format'),
  ];
  const stamp = () => {
    const { ino, size, ctimeMs } = statSync(index);
    return `${ino} ${size} ${ctimeMs}\n`;
  };
  chmodSync(directory, 0o700);
  let reset = null;
  if (!statOf(index)?.size) {
    if (statOf(join(directory, 'packs'))) reset = `the index ${index} was lost`;
  } else if (readText(seal) !== stamp()) {
    const damage = await requireVerdict(directory, index);
    if (damage !== null) reset = `the index ${index} was damaged (${damage})`;
  }
  if (reset)
    reset += `, so this node joined with no records; what remained is in ${setAside(directory)}, which you may delete`;
  const formatLine = `deploysync state ${STATE_FORMAT}\n`;
  if (readText(format) !== formatLine) {
    syncAncestors(directory);
    replaceDurably(format, formatLine);
  }
  rmSync(seal, { force: true });
  const database = new LmdbDatabase(index);
  for (const file of [index, `${index}-lock`]) chmodSync(file, 0o600);
  migrateFromFormat1(database);
  // A power cut must neither bring the seal back nor take the name of a new index.
  fsyncPathSync(directory);
  return {
    database,
    reset,
    async close() {
      await database.close();
      try {
        // The stamp holds the ctime, which LMDB's own syncs leave out.
        fsyncPathSync(index);
        replaceDurably(seal, stamp());
      } catch {
        // Without the seal the next start checks the index, and that is all.
      }
    },
  };
}
