import { z } from 'zod';
import { DeploysyncError } from '../../base/errors.js';
import { requireSpace } from '../../repository/file-io.js';
import { MAX_CHUNK_BYTES } from '../../repository/store/chunker.js';
import type { ChunkListener, ContentStore } from '../../repository/store/content-store.js';
import { blobOf, type StoredObject } from '../../repository/store/objects.js';
import { borrowBuffer, returnBuffer } from '../transport/buffer-pool.js';
import { MOST_OBJECTS_PER_REQUEST } from './object-server.js';
import type { Peer, Peers } from '../membership/peers.js';
import { procedure, shape } from '../protocol.js';
import { firstToFetch } from './relay-tree.js';
import { count } from '../schemas.js';
import type { Traffic } from './traffic.js';

/**
 * Chunks, end to end, of a change that the caller is still reading, and how much more there may be.
 * The reply says whether to go on. The first call has no chunks, and only asks.
 */
const PREFETCH = procedure(
  'head-start',
  shape(
    z.object({
      lengths: z.array(count.min(1).max(MAX_CHUNK_BYTES)).max(MOST_OBJECTS_PER_REQUEST),
      remainingBytes: count,
    }),
  ),
  shape(z.boolean()),
);

const LEAST_CHANGE_BYTES = 4 * 1024 * 1024;
const LEAST_BATCH_BYTES = 256 * 1024;
const BATCHES_IN_FLIGHT = 6;
/** Reading waits for a receiver this long, and this much more for each batch: about a gigabit's pace. */
const FIRST_PATIENCE_MS = 250;
const PATIENCE_PER_BATCH_MS = 8;
/** How long after the last chunk its change is expected. */
const EXPECTED_FOR_MS = 10_000;

export interface ChunkPrefetchParts {
  readonly peers: Peers;
  readonly store: ContentStore;
  readonly traffic: Traffic;
  readonly bandwidthLimit: number | null;
  readonly signal: AbortSignal;
}

/** One change's chunks on their way to one peer. */
class Feed {
  #open = true;
  #patienceMs = FIRST_PATIENCE_MS;
  #inFlight = 0;
  /** One until the peer has agreed. */
  #mostInFlight = 1;
  #onReply?: () => void;

  constructor(
    private readonly peer: Peer,
    private readonly traffic: Traffic,
    changeBytes: number,
  ) {
    void this.#request([], changeBytes);
  }

  /** Ends the feed if the peer does not keep up: one slow node must not delay the commit for all. */
  async send(chunks: readonly StoredObject[], remainingBytes: number): Promise<void> {
    if (this.#open && this.#inFlight >= this.#mostInFlight) {
      const startMs = performance.now();
      let timer;
      await new Promise<void>((resolve) => {
        this.#onReply = resolve;
        timer = setTimeout(resolve, this.#patienceMs);
      });
      clearTimeout(timer);
      this.#patienceMs -= performance.now() - startMs;
      this.#open &&= this.#inFlight < this.#mostInFlight && this.#patienceMs > 0;
    }
    this.#patienceMs += PATIENCE_PER_BATCH_MS;
    if (this.#open) void this.#request(chunks, remainingBytes);
  }

  async #request(chunks: readonly StoredObject[], remainingBytes: number): Promise<void> {
    const bytes = borrowBuffer(sizeOf(chunks));
    chunks.reduce((at, chunk) => at + chunk.bytes.copy(bytes, at), 0);
    const body = { lengths: chunks.map((chunk) => chunk.bytes.length), remainingBytes };
    this.#inFlight += 1;
    this.traffic.sent += bytes.length;
    const reply = await this.peer.connection.request(PREFETCH, { body, bytes }).catch(() => null);
    this.#inFlight -= 1;
    this.#mostInFlight = BATCHES_IN_FLIGHT;
    this.#open &&= reply?.body === true;
    this.#onReply?.();
  }
}

/**
 * Sends a large change's new chunks while it is still being read, to the nodes that would fetch them
 * from here. Nothing rests on it: what a receiver does not take is left to the fetch, and
 * chunks of a change that is never committed are garbage like any other.
 */
export class ChunkPrefetch {
  /** Set while nothing may be added to the store. */
  paused = false;
  #expectedUntilMs = 0;

  constructor(private readonly parts: ChunkPrefetchParts) {
    parts.store.listenerFor = (changeBytes) => this.#begin(changeBytes);
    parts.peers.serve(PREFETCH, async ({ body, bytes }) => {
      parts.traffic.receive(bytes.length);
      try {
        return { body: await this.#take(body.lengths, bytes, body.remainingBytes) };
      } finally {
        returnBuffer(bytes);
      }
    });
  }

  /** Chunks have come that no record names yet, and a collection now would throw them away. */
  get expecting(): boolean {
    return performance.now() < this.#expectedUntilMs;
  }

  fetched(): void {
    this.#expectedUntilMs = 0;
  }

  /** Limited bandwidth is not spent on a guess, and an immutable node takes no change. */
  get #allowed(): boolean {
    return this.parts.bandwidthLimit === null && !this.parts.peers.identity.immutable;
  }

  #begin(changeBytes: number): ChunkListener | undefined {
    const { peers, traffic } = this.parts;
    // What a joiner brings may well be rejected.
    if (changeBytes < LEAST_CHANGE_BYTES || !this.#allowed || !peers.announcement.ready) return undefined;
    let remainingBytes = changeBytes;
    const feeds = firstToFetch(peers).map((peer) => new Feed(peer, traffic, changeBytes));
    return async (chunks) => {
      const batchBytes = sizeOf(chunks);
      remainingBytes = Math.max(0, remainingBytes - batchBytes);
      if (batchBytes >= LEAST_BATCH_BYTES) for (const feed of feeds) await feed.send(chunks, remainingBytes);
    };
  }

  async #take(lengths: readonly number[], bytes: Buffer, remainingBytes: number): Promise<boolean> {
    const { store, signal } = this.parts;
    if (lengths.reduce((sum, length) => sum + length, 0) !== bytes.length)
      throw new DeploysyncError('bad-message', 'the lengths of the chunks do not add up to their bytes');
    await store.room();
    if (this.paused || !this.#allowed || signal.aborted) return false;
    // A change that will not fit must not take the room that smaller ones need.
    requireSpace(store.directory, bytes.length + remainingBytes);
    if (lengths.length === 0) return true;
    let at = 0;
    const added = store.addMissing(lengths.map((length) => blobOf(bytes.subarray(at, (at += length)))));
    this.#expectedUntilMs = performance.now() + EXPECTED_FOR_MS;
    // If it had them all, the same file was most likely put on several nodes at once.
    return added.length > 0;
  }
}

function sizeOf(chunks: readonly StoredObject[]): number {
  return chunks.reduce((sum, { bytes }) => sum + bytes.length, 0);
}
