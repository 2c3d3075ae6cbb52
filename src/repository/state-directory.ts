import {
  chmodSync,
  existsSync,
  linkSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { causeOf, codeOf, DeploysyncError, isDiskFull } from '../base/errors.js';
import { fsyncPathSync, makeDurableDirectory, replaceDurably } from './file-io.js';
import { findDamage } from './index/find-damage.js';
import { Journal } from './index/journal.js';
import { LmdbDatabase } from './index/lmdb-database.js';
import { migrateFromFormat1 } from './index/migrate.js';
import { rebuildIndex } from './index/rebuild.js';

const STATE_FORMAT = 3;

const OWN_NAMES =
  /^(?:(?:format|sealed|journal)(?:\.new)?|lock|index\.mdb(?:-sample|-rebuilt)?(?:-lock)?|packs|kept|staging|incoming|witness|git|hooks|damaged|lost\+found)$/;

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

/** Returns where they went. The index goes first: packs without one are dealt with by the next start. */
function setAside(directory: string, more: readonly string[]): string {
  const aside = join(directory, 'damaged', new Date().toISOString());
  makeDurableDirectory(aside);
  for (const name of ['index.mdb', 'index.mdb-lock', 'staging', ...more]) {
    if (statOf(join(directory, name))) renameSync(join(directory, name), join(aside, name));
  }
  for (const changed of [aside, directory]) fsyncPathSync(changed);
  return aside;
}

/** The journal may end early, and the agent would then free what it does not name. Links to it and the packs take no room. */
function setAsideIndex(directory: string): string {
  const aside = setAside(directory, []);
  try {
    mkdirSync(join(aside, 'packs'));
    for (const name of ['journal', ...readdirSync(join(directory, 'packs')).map((pack) => `packs/${pack}`)])
      linkSync(join(directory, name), join(aside, name));
  } catch {
    // Not every filesystem has links, and the rebuilt index is worth more than they are.
  }
  return aside;
}

/** Has the node go on without its index. Resolves to how, for an operator. */
async function replaceIndex(directory: string): Promise<string> {
  const journal = join(directory, 'journal');
  let aside = '';
  const rebuilt =
    statOf(journal) && statOf(join(directory, 'packs'))
      ? await rebuildIndex(
          journal,
          join(directory, 'index.mdb'),
          () => (aside = setAsideIndex(directory)),
        ).catch((error: unknown) => {
          // With room it may succeed. A journal that cannot be read is set aside with the rest.
          if (isDiskFull(error)) throw error;
          return null;
        })
      : null;
  if (!rebuilt) aside = setAside(directory, ['journal', 'packs']);
  const history = rebuilt && `its history was rebuilt up to revision ${rebuilt.revision}`;
  const outcome = rebuilt?.alone
    ? history
    : `this node joined with no records${history ? ` of its directory, and ${history}` : ''}`;
  return `so ${outcome ?? ''}; what remained is in ${aside}, which you may delete`;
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
  const journalFile = join(directory, 'journal');
  let reset = null;
  let journalBytes: number | null = null;
  if (!statOf(index)?.size) {
    if (statOf(join(directory, 'packs'))) reset = `the index ${index} was lost`;
  } else if (readText(seal)?.startsWith(stamp())) {
    const size = statOf(journalFile)?.size;
    if (size !== undefined && readText(seal) === `${stamp()}${size}\n`) journalBytes = size;
  } else {
    const damage = await requireVerdict(directory, index);
    if (damage !== null) reset = `the index ${index} was damaged (${damage})`;
  }
  if (reset) reset += `, ${await replaceIndex(directory)}`;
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
  const journal = (database.listener = new Journal(journalFile, database, journalBytes));
  return {
    database,
    reset,
    async close() {
      const wholeBytes = await journal.close();
      await database.close();
      try {
        // The stamp holds the ctime, which LMDB's own syncs leave out.
        fsyncPathSync(index);
        replaceDurably(seal, `${stamp()}${wholeBytes ?? ''}\n`);
      } catch {
        // Without the seal the next start checks the index, and that is all.
      }
    },
  };
}
