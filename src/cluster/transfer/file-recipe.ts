import type { ReadBatch } from '../../repository/store/add-file.js';
import type { FilePart, Piece } from './prefetch-protocol.js';

/** A part is due once it covers this much, which doubles each time: the receiver starts early, on few messages. */
const FIRST_PART_BYTES = 2 * 1024 * 1024;
const MOST_PART_BYTES = 32 * 1024 * 1024;
/** Names are dear: a copy of a stored file would cost a message for each MiB, where a fetch costs none. */
const FREE_NAMES = { first: 16, later: 256 };
const SENT_BYTES_PER_NAME = 8 * 1024;

/** Says how a file that is being read is put together from new chunks, an earlier version and other stored chunks. */
export class FileRecipe {
  #begins: FilePart['begins'];
  #pieces: Piece[] = [];
  #hash?: string;
  #chunks = 0;
  /** A file that was only touched needs no building. */
  #differs = false;
  #coveredBytes = 0;
  #dueBytes = FIRST_PART_BYTES;
  #namesLeft: number;

  constructor(begins: NonNullable<FilePart['begins']>) {
    this.#begins = begins;
    this.#namesLeft = FREE_NAMES[begins.earlier === undefined ? 'first' : 'later'];
  }

  /** The receiver has had a part. */
  get begun(): boolean {
    return this.#begins === undefined;
  }

  get due(): boolean {
    return this.#differs && (this.#hash !== undefined || this.#coveredBytes >= this.#dueBytes);
  }

  get length(): number {
    return this.#pieces.length;
  }

  /** False if the recipe has become too dear. The added chunks must travel with it. */
  add({ chunks, added, earlierAt, hash }: ReadBatch): boolean {
    const pieces = this.#pieces;
    for (const [index, chunk] of chunks.entries()) {
      const [at, last, size] = [earlierAt[index] ?? -1, pieces.at(-1), chunk.bytes.length];
      if (added.has(chunk)) {
        if (typeof last === 'number') pieces[pieces.length - 1] = last + 1;
        else pieces.push(1);
        this.#namesLeft += size / SENT_BYTES_PER_NAME;
      } else if (at < 0) {
        pieces.push({ hash: chunk.hash, size });
        this.#namesLeft -= 1;
      } else if (Array.isArray(last) && last[0] + last[1] === at) last[1] += 1;
      else {
        pieces.push([at, 1]);
        // A chunk that repeats, as zeros do, would make a run of each.
        if (Array.isArray(last)) this.#namesLeft -= 0.1;
      }
      if (at !== this.#chunks++ || added.has(chunk)) this.#differs = true;
      this.#coveredBytes += size;
    }
    this.#hash = hash;
    return this.#namesLeft >= 0;
  }

  /** What has been added since the last part. */
  takePart(): FilePart {
    const part = { begins: this.#begins, pieces: this.#pieces, hash: this.#hash };
    if (this.#coveredBytes >= this.#dueBytes) this.#dueBytes = Math.min(MOST_PART_BYTES, 2 * this.#dueBytes);
    [this.#begins, this.#pieces, this.#coveredBytes] = [undefined, [], 0];
    return part;
  }
}
