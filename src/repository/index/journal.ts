import { closeSync, fsyncSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { fsyncPath, requireSpace, writeAll } from '../file-io.js';
import type { TableName } from './database.js';
import { frameOf, lineOf, type Write } from './journal-frames.js';
import type { LmdbDatabase, WriteListener } from './lmdb-database.js';

/** What the node knows of the cluster and its packs. What it knows of its content directory can be had by a scan. */
const TABLES: readonly TableName[] = [
  'meta',
  'records',
  'revisions',
  'steps',
  'links',
  'horizons',
  'rollback-records',
  'decisions',
  'shared',
  'contested',
  'objects',
  'locations',
  'location-keys',
];
const CELLS =
  /\0(?:replica|horizon|rollouts|rollout-progress|decisions|shared-.*|lineage|roster|foreign-nodes|founded-at|clock-correction|immutable-since|placed-refoundings|content-directory)$/;

const FRAME_CHARS = 256 * 1024;
const SLACK_BYTES = 256 * 1024;
const RETRY_MS = 60_000;

const isWanted = ([table, key]: Write) =>
  table === 'meta' ? CELLS.test(key ?? '') : TABLES.includes(table as TableName);

interface Output {
  readonly fd: number;
  size: number;
  /** Where the transaction that is under way began. */
  committedSize: number;
  /** It has yet to get all that the index holds, so nothing in it counts as committed. */
  copying: boolean;
}

/**
 * A second copy of the index's history, from which a lost index is rebuilt. It is appended to after each transaction
 * and never synced for one, so it may be behind, but it always reads as the index once was. No failure here fails a write.
 */
export class Journal implements WriteListener {
  #output?: Output;
  #lines = '';
  #checkedAtBytes = 0;
  #failedAtMs = -Infinity;
  #rewriting?: Promise<void>;
  #closed = false;

  /** `wholeBytes`: the file's length, if it is known to have every transaction so far. */
  constructor(
    private readonly file: string,
    private readonly database: LmdbDatabase,
    wholeBytes: number | null,
  ) {
    if (wholeBytes === null) this.#rewrite();
    else
      this.#try(() => {
        this.#output = {
          fd: openSync(file, 'r+'),
          size: wholeBytes,
          committedSize: wholeBytes,
          copying: false,
        };
      });
  }

  wrote(write: Write): void {
    if (!this.#output || !isWanted(write)) return;
    if ((this.#lines += lineOf(write)).length > FRAME_CHARS) this.#try(() => this.#append(false));
  }

  ended(committed: boolean): void {
    const output = this.#output;
    if (!output) return this.#rewrite();
    if (this.#lines === '' && output.size === output.committedSize) return;
    // A commit that has failed may be in the index all the same.
    if (!committed) return this.#fail();
    this.#try(() => {
      this.#append(!output.copying);
      output.committedSize = output.size;
      if (output.size - this.#checkedAtBytes < SLACK_BYTES) return;
      this.#checkedAtBytes = output.size;
      if (output.size > 2 * this.database.bytesIn(TABLES) + SLACK_BYTES) this.#rewrite();
    });
  }

  #append(commits: boolean): void {
    const output = this.#output;
    if (!output) return;
    const frame = frameOf(this.#lines, commits);
    writeAll(output.fd, frame, output.size);
    output.size += frame.length;
    this.#lines = '';
  }

  #try(work: () => void): void {
    try {
      work();
    } catch {
      this.#fail();
    }
  }

  #fail(): void {
    this.#failedAtMs = performance.now();
    this.#stop();
  }

  #stop(): void {
    const output = this.#output;
    [this.#output, this.#lines] = [undefined, ''];
    try {
      if (output) closeSync(output.fd);
      if (output?.copying) rmSync(`${this.file}.new`, { force: true });
    } catch {
      // The next rewrite takes its place.
    }
  }

  #rewrite(): void {
    if (this.#closed || performance.now() - this.#failedAtMs < RETRY_MS) return;
    this.#rewriting ??= this.#copy()
      .catch(() => this.#fail())
      .finally(() => (this.#rewriting = undefined));
  }

  /** Transactions go on between its pages and are appended among them, so the last word on each key is the current one. */
  async #copy(): Promise<void> {
    const { file, database } = this;
    requireSpace(dirname(file), database.bytesIn(TABLES));
    this.#stop();
    const output = { fd: openSync(`${file}.new`, 'w', 0o600), size: 0, committedSize: 0, copying: true };
    [this.#output, this.#checkedAtBytes] = [output, 0];
    const isOver = () => this.#output !== output;
    for (const table of TABLES) {
      for (const page of database.rawPages(table, FRAME_CHARS)) {
        this.#lines = page.filter(isWanted).map(lineOf).join('');
        const isFull = this.#lines.length >= FRAME_CHARS;
        this.#append(false);
        output.committedSize = output.size;
        if (isFull) await nextTurn();
        if (isOver() || this.#closed) return this.#stop();
      }
    }
    this.#append(true);
    [output.committedSize, output.copying] = [output.size, false];
    // A descriptor of its own, since a failed write closes the other.
    await fsyncPath(`${file}.new`);
    renameSync(`${file}.new`, file);
  }

  /** Call once the last transaction is over. Resolves to the file's length if it is whole and durable. */
  async close(): Promise<number | null> {
    this.#closed = true;
    await this.#rewriting;
    const output = this.#output;
    if (output) this.#try(() => fsyncSync(output.fd));
    const size = this.#output?.size ?? null;
    this.#stop();
    return size;
  }
}
