import { deflateRawSync } from 'node:zlib';
import { BLOCK_BYTES } from '../../repository/store/split-file.js';
import type { ReadBatch } from '../../repository/store/add-file.js';
import { LEAST_BUILT_BYTES } from '../../repository/store/built-files.js';
import { borrowBuffer } from '../transport/buffer-pool.js';
import type { Connection } from '../transport/connection.js';
import { FileRecipe } from './file-recipe.js';
import { MOST_OBJECTS_PER_REQUEST } from './object-server.js';
import { LEAST_BATCH_BYTES, PREFETCH, type PrefetchBody } from './prefetch-protocol.js';
import type { Traffic } from './traffic.js';

const BATCHES_IN_FLIGHT = 6;
/** Reading waits for a receiver this long, and this much more for each MiB: about a gigabit's pace. */
const FIRST_PATIENCE_MS = 250;
const PATIENCE_PER_BATCH_MS = 8;
/** The few new bytes of a changed archive include its directory, which shrinks well. */
const MOST_DEFLATED_BYTES = 64 * 1024;
const NO_BYTES = Buffer.alloc(0);

/** One change's chunks on their way to one peer. */
export class ChunkFeed {
  #open = true;
  #patienceMs = FIRST_PATIENCE_MS;
  #inFlight = 0;
  /** One until the peer has agreed. */
  #mostInFlight = 1;
  #takesFiles = false;
  #onReply?: () => void;
  #connection: Connection;
  #recipe?: FileRecipe;
  /** New chunks that wait for more to travel with. */
  #buffer?: Buffer;
  #filled = 0;
  #lengths: number[] = [];

  constructor(
    private readonly bestConnection: () => Connection,
    private readonly traffic: Traffic,
    changeBytes: number,
  ) {
    this.#connection = bestConnection();
    void this.#request({ lengths: [], remainingBytes: changeBytes, offersFiles: true });
  }

  /** Ends the feed if the peer does not keep up: one slow node must not delay the commit for all. */
  async send(batch: ReadBatch, remainingBytes: number): Promise<void> {
    if (!this.#open) return;
    // A receiver that builds the file writes each byte twice.
    this.#patienceMs += (this.#recipe && this.#takesFiles ? 2 : 1) * PATIENCE_PER_BATCH_MS;
    if (batch.begins) {
      this.#dropRecipe();
      [this.#filled, this.#lengths] = [0, []];
      if (batch.begins.size >= LEAST_BUILT_BYTES) this.#recipe = new FileRecipe(batch.begins);
    }
    if (this.#recipe?.add(batch) === false) this.#dropRecipe();
    for (const chunk of batch.chunks) {
      if (!batch.added.has(chunk)) continue;
      this.#buffer ??= borrowBuffer(LEAST_BATCH_BYTES + BLOCK_BYTES);
      this.#filled += chunk.bytes.copy(this.#buffer, this.#filled);
      this.#lengths.push(chunk.bytes.length);
    }
    if (!this.#due) return;
    if (!(await this.#room())) {
      this.#open = false;
      return this.#dropRecipe();
    }
    if (!this.#takesFiles) this.#recipe = undefined;
    this.#dispatch(remainingBytes);
  }

  get #due(): boolean {
    const rows = Math.max(this.#lengths.length, this.#recipe?.length ?? 0);
    return (
      this.#filled >= LEAST_BATCH_BYTES || rows >= MOST_OBJECTS_PER_REQUEST / 2 || this.#recipe?.due === true
    );
  }

  /** The peer would otherwise wait for the rest of that file. */
  #dropRecipe(): void {
    if (this.#recipe?.begun) void this.#request({ lengths: [], remainingBytes: 0 });
    this.#recipe = undefined;
  }

  async #room(): Promise<boolean> {
    const best = this.bestConnection();
    // Only one connection keeps the order.
    const most = () => (best === this.#connection ? this.#mostInFlight : 1);
    while (this.#open && this.#inFlight >= most()) {
      if (this.#patienceMs <= 0) return false;
      const startMs = performance.now();
      let timer;
      await new Promise<void>((resolve) => {
        this.#onReply = resolve;
        timer = setTimeout(resolve, this.#patienceMs);
      });
      clearTimeout(timer);
      this.#patienceMs -= performance.now() - startMs;
    }
    if (this.#open) this.#connection = best;
    return this.#open;
  }

  #dispatch(remainingBytes: number): void {
    const file = this.#recipe?.takePart();
    if (file?.hash) this.#recipe = undefined;
    const [plain, lengths] = [this.#buffer?.subarray(0, this.#filled) ?? NO_BYTES, this.#lengths];
    if (!file && lengths.length === 0) return;
    const small = file && plain.length > 0 && plain.length <= MOST_DEFLATED_BYTES;
    const packed = small ? deflateRawSync(plain, { level: 1 }) : plain;
    const deflated = packed.length < plain.length;
    if (!deflated) this.#buffer = undefined;
    [this.#filled, this.#lengths] = [0, []];
    void this.#request(
      { lengths, remainingBytes, file, deflated: deflated || undefined },
      deflated ? packed : plain,
    );
  }

  async #request(body: PrefetchBody, bytes: Buffer = NO_BYTES): Promise<void> {
    this.#inFlight += 1;
    this.traffic.sent += bytes.length;
    const reply = await this.#connection.request(PREFETCH, { body, bytes }).catch(() => null);
    this.#inFlight -= 1;
    this.#mostInFlight = BATCHES_IN_FLIGHT;
    this.#takesFiles ||= reply?.body === 'files';
    this.#open &&= Boolean(reply?.body);
    this.#onReply?.();
  }
}
