import { execFile } from 'node:child_process';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { DeploysyncError } from './errors.js';
import { LmdbDatabase } from './index/lmdb-database.js';

const STATE_FORMAT = 1;

const OWN_NAMES =
  /^(?:format|sealed|lock|index\.mdb(?:-lock)?|packs|kept|staging|git|hooks|damaged|lost\+found)$/;
const CHECK_TIMEOUT_MS = 600_000;

function readText(file: string): string | null {
  return existsSync(file) ? readFileSync(file, 'utf8') : null;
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

function isSound(index: string): Promise<boolean> {
  const script = fileURLToPath(new URL('index/check-index.js', import.meta.url));
  return new Promise((resolve, reject) => {
    execFile(process.execPath, [script, index], { timeout: CHECK_TIMEOUT_MS }, (error, _stdout, stderr) => {
      // Being killed, refused or out of room says nothing against the index.
      const unchecked =
        typeof error?.code === 'string' ||
        ['SIGKILL', 'SIGTERM', 'SIGINT'].includes(error?.signal ?? '') ||
        /permission denied|no space left/i.test(stderr);
      if (unchecked)
        reject(
          new DeploysyncError(
            'state',
            `cannot check the index ${index}: ${/^\w*Error: (.*)/m.exec(stderr)?.[1] ?? error?.signal ?? String(error?.code)}`,
          ),
        );
      else resolve(!error);
    });
  });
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
  if (!existsSync(index) || statSync(index).size === 0) {
    if (existsSync(join(directory, 'packs'))) reset = `the index ${index} was lost`;
  } else if (readText(seal) !== stamp() && !(await isSound(index))) {
    reset = `the index ${index} was damaged`;
  }
  if (reset) {
    const aside = join(directory, 'damaged', new Date().toISOString());
    mkdirSync(aside, { recursive: true, mode: 0o700 });
    for (const name of ['index.mdb', 'index.mdb-lock', 'packs', 'staging']) {
      if (existsSync(join(directory, name))) renameSync(join(directory, name), join(aside, name));
    }
    reset += `, so this node joined with no records; what remained is in ${aside}, which you may delete`;
  }
  const formatLine = `deploysync state ${STATE_FORMAT}\n`;
  if (readText(format) !== formatLine) writeFileSync(format, formatLine, { mode: 0o600 });
  rmSync(seal, { force: true });
  const database = new LmdbDatabase(index);
  for (const file of [index, `${index}-lock`]) chmodSync(file, 0o600);
  return {
    database,
    reset,
    async close() {
      await database.close();
      try {
        writeFileSync(seal, stamp(), { mode: 0o600 });
      } catch {
        // Without the seal the next start checks the index, and that is all.
      }
    },
  };
}
