import { inflateRawSync } from 'node:zlib';
import { DeploysyncError } from '../../base/errors.js';
import { requireSpace } from '../../repository/file-io.js';
import type { ChunkListener } from '../../repository/store/add-file.js';
import type { ContentStore } from '../../repository/store/content-store.js';
import { blobOf, type StoredObject } from '../../repository/store/objects.js';
import { returnBuffer } from '../transport/buffer-pool.js';
import type { Received } from '../transport/connection.js';
import type { Peer, Peers } from '../membership/peers.js';
import type { BulkLinks } from './bulk-links.js';
import { ChunkFeed } from './chunk-feed.js';
import { FileArrivals } from './file-arrivals.js';
import { LEAST_BATCH_BYTES, PREFETCH, type PrefetchBody } from './prefetch-protocol.js';
import { firstToFetch } from './relay-tree.js';
import type { Traffic } from './traffic.js';

const LEAST_CHANGE_BYTES = 4 * 1024 * 1024;
/** How long after the last chunk its change is expected. */
const EXPECTED_FOR_MS = 10_000;

export interface ChunkPrefetchParts {
  readonly peers: Peers;
  readonly store: ContentStore;
  readonly links: BulkLinks;
  readonly traffic: Traffic;
  readonly bandwidthLimit: number | null;
  readonly signal: AbortSignal;
}

/**
 * Sends a large change's new chunks while it is still being read, to the nodes that would fetch them
 * from here, and tells them how its large files are put together. Nothing rests on it: what a receiver does not take is left to the fetch, and
 * chunks of a change that is never committed are garbage like any other.
 */
export class ChunkPrefetch {
  /** Set while nothing may be added to the store. */
  paused = false;
  readonly arrivals: FileArrivals;
  #expectedUntilMs = 0;
  /** By sender, the last batch that is being taken. */
  readonly #taking = new Map<string, Promise<unknown>>();

  constructor(private readonly parts: ChunkPrefetchParts) {
    const { store, peers, links, signal } = parts;
    this.arrivals = new FileArrivals(store, signal);
    signal.addEventListener('abort', () => this.arrivals.stop());
    store.listenerFor = (changeBytes) => this.#begin(changeBytes);
    peers.serve(PREFETCH, (request, peer) => this.#serve(request, peer));
    peers.guests.serve(PREFETCH, (request, { connection }) => {
      const peer = links.senderOn(connection);
      return peer ? this.#serve(request, peer) : { body: false };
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
    const { peers, links, traffic } = this.parts;
    // What a joiner brings may well be rejected.
    if (changeBytes < LEAST_CHANGE_BYTES || !this.#allowed || !peers.announcement.ready) return undefined;
    let remainingBytes = changeBytes;
    const feeds = firstToFetch(peers).map(
      (peer) => new ChunkFeed(() => links.to(peer), traffic, changeBytes),
    );
    return async (batch) => {
      remainingBytes = Math.max(0, remainingBytes - sizeOf([...batch.added]));
      for (const feed of feeds) await feed.send(batch, remainingBytes);
    };
  }

  async #serve(
    { body, bytes }: Received<PrefetchBody, never>,
    peer: Peer,
  ): Promise<{ body: boolean | 'files' }> {
    const { name } = peer.identity;
    const take = async () => {
      let goesOn = false;
      try {
        goesOn = await this.#take(body, bytes, peer);
      } finally {
        if (!goesOn) await this.arrivals.take(name, undefined, []);
      }
      return goesOn;
    };
    const taken = (this.#taking.get(name) ?? Promise.resolve()).then(take, take);
    this.#taking.set(name, taken);
    try {
      return { body: (await taken) && (body.offersFiles ? 'files' : true) };
    } finally {
      returnBuffer(bytes);
      if (this.#taking.get(name) === taken) this.#taking.delete(name);
    }
  }

  async #take(
    { lengths, remainingBytes, file, deflated }: PrefetchBody,
    sent: Buffer,
    peer: Peer,
  ): Promise<boolean> {
    const { store, links, traffic, signal } = this.parts;
    const bytes = deflated ? inflateRawSync(sent, { maxOutputLength: LEAST_BATCH_BYTES }) : sent;
    traffic.receive(sent.length, bytes.length);
    if (lengths.reduce((sum, length) => sum + length, 0) !== bytes.length)
      throw new DeploysyncError('bad-message', 'the lengths of the chunks do not add up to their bytes');
    await store.room();
    if (this.paused || !this.#allowed || signal.aborted) return false;
    // A change that will not fit must not take the room that smaller ones need.
    requireSpace(store.directory, bytes.length + remainingBytes);
    const large = bytes.length >= LEAST_BATCH_BYTES;
    if (large && remainingBytes >= LEAST_CHANGE_BYTES) void links.prepare(peer);
    let at = 0;
    const chunks = lengths.map((length) => blobOf(bytes.subarray(at, (at += length))));
    const added = store.addMissing(chunks);
    if (file ?? chunks.length > 0) this.#expectedUntilMs = performance.now() + EXPECTED_FOR_MS;
    // If it had them all, the same file was most likely put on several nodes at once.
    if (large && added.length === 0) return false;
    await this.arrivals.take(peer.identity.name, file, chunks);
    return true;
  }
}

function sizeOf(chunks: readonly StoredObject[]): number {
  return chunks.reduce((sum, { bytes }) => sum + bytes.length, 0);
}
