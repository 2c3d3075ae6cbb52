import { promisify } from 'node:util';
import { inflateRaw } from 'node:zlib';
import { codeOf, DeploysyncError, isDiskFull } from '../../base/errors.js';
import { requireSpace } from '../../repository/file-io.js';
import type { Replica } from '../../repository/index/replica.js';
import type { FileItem } from '../../repository/item.js';
import { Pace } from '../../base/pace.js';
import { MAX_CHUNK_BYTES } from '../../repository/store/chunker.js';
import type { ContentStore } from '../../repository/store/content-store.js';
import { isSound, partsIn, type Part, type StoredObject } from '../../repository/store/objects.js';
import { returnBuffer } from '../transport/buffer-pool.js';
import { BulkLinks } from './bulk-links.js';
import type { Supplier } from './content.js';
import { ChunkPrefetch } from './chunk-prefetch.js';
import {
  MOST_OBJECTS_PER_REQUEST,
  MOST_REPLY_BYTES,
  serveObjects,
  type ObjectsRequest,
} from './object-server.js';
import { masterPeer, type Peers } from '../membership/peers.js';
import { OBJECTS, type Payload } from '../protocol.js';
import { relayFor } from './relay-tree.js';
import { Throttle } from './throttle.js';
import { Traffic } from './traffic.js';

export interface FetcherParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly store: ContentStore;
  readonly bandwidthLimit: number | null;
  readonly signal: AbortSignal;
}

interface Source {
  readonly peer: Supplier;
  /** It is fetching the same objects, and passes them on as they come. */
  readonly relay?: boolean;
  /** Losing it ends the fetch. */
  readonly needed?: boolean;
  failed?: boolean;
}

const BATCH_BYTES = 1024 * 1024;
const BATCHES_IN_FLIGHT = 6;
const PROBE_FROM_BYTES = 1024 * 1024;
const PROBES = 3;
const PROBE = { body: { verify: false, compress: false, wait: false } };
const RELAY_FROM_BYTES = 1024 * 1024;
const BULK_LINK_FROM_BYTES = 4 * 1024 * 1024;

/** Brings files into the store from other nodes, asking only for the parts that it lacks. */
export class Fetcher {
  readonly prefetch: ChunkPrefetch;
  readonly traffic = new Traffic();
  readonly #arriving = new Map<string, StoredObject>();
  readonly #probed = new WeakSet<Supplier['connection']>();
  readonly #throttle: Throttle;
  readonly #links: BulkLinks;

  constructor(private readonly parts: FetcherParts) {
    this.#throttle = new Throttle(parts.bandwidthLimit);
    this.#links = new BulkLinks(parts.peers);
    this.prefetch = new ChunkPrefetch({ ...parts, links: this.#links, traffic: this.traffic });
    serveObjects({ ...parts, arriving: this.#arriving, traffic: this.traffic });
  }

  /** Resolves to the files that could not be had, by hash. */
  async fetch(files: readonly FileItem[], source?: Supplier): Promise<Map<string, Error>> {
    const { store, peers, signal } = this.parts;
    const pace = new Pace(signal);
    const write = store.beginWrite();
    const wanted = new Map<string, FileItem>();
    const master = masterPeer(peers);
    const following = master !== undefined && source === master;
    let wantedBytes = 0;
    let sparedBytes = 0;
    for (const file of files) {
      if (wanted.has(file.hash)) sparedBytes += file.size;
      else if (!store.has(file.hash)) {
        wanted.set(file.hash, file);
        wantedBytes += file.size;
      } else if (following && this.#isNews(file)) sparedBytes += file.size;
      if (pace.due) await pace.rest();
    }
    const lacking = new Map<string, Error>();
    const [first] = wanted.values();
    if (first) {
      if (source && wantedBytes >= PROBE_FROM_BYTES) await this.#probe(source);
      const relay =
        following && wantedBytes >= RELAY_FROM_BYTES
          ? relayFor(peers, master, first.originatingNode)
          : undefined;
      const sources: Source[] = [
        ...(relay ? [{ peer: relay, relay: true }] : []),
        ...(source ? [{ peer: source, needed: true }] : []),
        ...peers
          .all()
          .filter((peer) => peer !== source)
          .map((peer) => ({ peer })),
      ];
      const all = [...wanted.values()];
      await this.#fetchSmall(
        all.filter(({ size }) => size <= MAX_CHUNK_BYTES),
        sources,
        lacking,
      );
      await this.#fetchLarge(
        all.filter(({ size }) => size > MAX_CHUNK_BYTES),
        sources,
        lacking,
      );
    }
    await write.flush();
    for (const hash of lacking.keys()) wantedBytes -= wanted.get(hash)?.size ?? 0;
    this.traffic.settle('chunks', wantedBytes);
    // Otherwise the fetch is tried again, and would count the same files again.
    if (lacking.size === 0) this.traffic.settle('dedup', sparedBytes);
    return lacking;
  }

  /** Whether a plain copy of the master's revision would have sent this file here. */
  #isNews({ relativePath, hash, originatingNode }: FileItem): boolean {
    const { peers, replica } = this.parts;
    return originatingNode !== peers.identity.name && replica.get(relativePath)?.hash !== hash;
  }

  /** A new link has been timed only while its ends were busy starting, and would be taken for slow. */
  async #probe({ connection }: Supplier): Promise<void> {
    if (this.#probed.has(connection)) return;
    this.#probed.add(connection);
    for (let probe = 0; probe < PROBES && connection.slow; probe++) await connection.request(OBJECTS, PROBE);
  }

  /** Stores the parts. Those that fail go in `lacking`; a full disk fails all that are left. */
  async #fetchSmall(parts: readonly Part[], sources: Source[], lacking: Map<string, Error>): Promise<void> {
    const { store } = this.parts;
    try {
      requireSpace(
        store.directory,
        parts.reduce((sum, part) => sum + part.size, 0),
      );
      const missing = await this.#download(parts, sources, (objects) =>
        store.add(objects.filter(({ list }) => !list)),
      );
      for (const { hash } of missing) lacking.set(hash, unavailable());
    } catch (error) {
      if (!isDiskFull(error)) throw error;
      for (const { hash } of parts) if (!store.has(hash)) lacking.set(hash, error as Error);
    }
  }

  async #fetchLarge(
    files: readonly FileItem[],
    sources: Source[],
    lacking: Map<string, Error>,
  ): Promise<void> {
    const { store, signal } = this.parts;
    const pace = new Pace(signal);
    const lists: StoredObject[] = [];
    const failed = new Map<string, Error>();
    const fetchParts = async (parents: readonly StoredObject[]) => {
      const parts = new Map<string, Part>();
      for (const parent of parents) {
        for (const part of partsIn(parent)) if (!store.has(part.hash)) parts.set(part.hash, part);
        if (pace.due) await pace.rest();
      }
      await this.#fetchSmall([...parts.values()], sources, failed);
    };
    const takeLists = (objects: readonly StoredObject[]) => {
      for (const { hash, bytes } of objects.filter(({ list }) => list)) {
        const object = { hash, bytes: Buffer.from(bytes), list: true };
        lists.push(object);
        this.#arriving.set(object.hash, object);
      }
      store.added.tell();
    };
    try {
      for (const tree of await this.prefetch.arrivals.treesOf(files)) {
        try {
          store.addMissing(tree.filter(({ list }) => !list));
        } catch (error) {
          // The fetch of the groups meets it again, and says so for this file alone.
          if (!isDiskFull(error)) throw error;
        }
        takeLists(tree);
      }
      const known = new Set(lists.map(({ hash }) => hash));
      // At most what a list can weigh, so that a batch of them fits in a reply.
      await this.#download(
        files
          .filter(({ hash }) => !known.has(hash))
          .map(({ hash, size }) => ({ hash, size: 100 + size / 2048 })),
        sources,
        takeLists,
      );
      await fetchParts(lists);
      const groupsOf = new Map(
        lists.map((list) => [list, partsIn(list).map((group) => store.read(group.hash, true))]),
      );
      await fetchParts([...groupsOf.values()].flat().filter((group) => group !== null));
      for (const [list, groups] of groupsOf) {
        if (
          groups.every(
            (group) =>
              group && (failed.size === 0 || !partsIn(group).some((chunk) => failed.has(chunk.hash))),
          )
        )
          store.add([list]);
      }
    } finally {
      for (const { hash } of lists) this.#arriving.delete(hash);
    }
    if (files.length > 0) this.prefetch.fetched();
    const cause = [...failed.values()].find(isDiskFull) ?? unavailable();
    for (const { hash } of files) if (!store.has(hash)) lacking.set(hash, cause);
  }

  /** Lends verified objects to `take`, with several batches in flight. Resolves to the parts that no source had. */
  async #download(
    parts: readonly Part[],
    sources: Source[],
    take: (objects: StoredObject[]) => void,
  ): Promise<Part[]> {
    const missing: Part[] = [];
    const bulk = parts.reduce((sum, { size }) => sum + size, 0) >= BULK_LINK_FROM_BYTES;
    let next = 0;
    const work = async () => {
      while (next < parts.length) {
        let batch: Part[] = [];
        for (
          let bytes = 0, part;
          (part = parts[next]) &&
          batch.length < MOST_OBJECTS_PER_REQUEST &&
          (bytes === 0 || bytes + part.size <= BATCH_BYTES);
          next++
        ) {
          batch.push(part);
          bytes += part.size;
        }
        for (const source of sources) {
          if (batch.length > 0 && !source.failed)
            batch = await this.#ask(source, batch, take, { verify: false, bulk });
        }
        missing.push(...batch);
      }
    };
    const stopAll = (error: unknown) => {
      next = parts.length;
      throw error;
    };
    const outcomes = await Promise.allSettled(
      Array.from({ length: BATCHES_IN_FLIGHT }, () => work().catch(stopAll)),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
    return missing;
  }

  /** Resolves to the parts that are still missing. */
  async #ask(
    source: Source,
    batch: readonly Part[],
    take: (objects: StoredObject[]) => void,
    { verify, bulk }: { verify: boolean; bulk: boolean },
  ): Promise<Part[]> {
    const { store, bandwidthLimit, signal } = this.parts;
    const { connection } = source.peer;
    // Busy ends make a link seem slow, and deflating keeps them busy. One quick answer ends that.
    if (bulk && connection.slow && bandwidthLimit === null)
      connection.request(OBJECTS, PROBE).catch(() => undefined);
    const compress = bandwidthLimit !== null || connection.slow;
    const names = Buffer.from(batch.map((part) => part.hash).join(''), 'hex');
    let reply;
    try {
      const body = { verify, compress, wait: source.relay ?? false };
      reply = await this.#request(source.peer, { body, bytes: names }, bulk);
    } catch (error) {
      if (source.needed) throw error;
      source.failed = true;
      return [...batch];
    }
    await this.#throttle.pass(reply.bytes.length, signal);
    await store.room();
    signal.throwIfAborted();
    const bytes = reply.body.deflated
      ? await promisify(inflateRaw)(reply.bytes, { maxOutputLength: MOST_REPLY_BYTES })
      : reply.bytes;
    this.traffic.receive(reply.bytes.length, bytes.length);
    const sound: StoredObject[] = [];
    const absent: Part[] = [];
    const damaged: Part[] = [];
    let at = 0;
    for (const [index, part] of batch.entries()) {
      const entry = reply.body.objects[index];
      const object = entry && {
        hash: part.hash,
        bytes: bytes.subarray(at, (at += entry[0])),
        list: entry[1],
      };
      if (object && isSound(object)) sound.push(object);
      else (object && !verify ? damaged : absent).push(part);
    }
    take(sound);
    returnBuffer(reply.bytes);
    if (source.relay && absent.length > 0) source.failed = true;
    // Asking again with `verify` has the source find its own damage, and mend it.
    return damaged.length > 0
      ? [...absent, ...(await this.#ask(source, damaged, take, { verify: true, bulk }))]
      : absent;
  }

  /** A bulk link that breaks says nothing of the peer. */
  async #request({ connection }: Supplier, request: Payload<ObjectsRequest, never>, bulk: boolean) {
    const peer = bulk ? this.parts.peers.all().find((each) => each.connection === connection) : undefined;
    if (peer) await this.#links.prepare(peer);
    const link = peer && this.#links.from(peer);
    try {
      if (link && link !== connection) return await link.request(OBJECTS, request);
    } catch (error) {
      if (codeOf(error) !== 'disconnected') throw error;
    }
    return connection.request(OBJECTS, request);
  }
}

function unavailable(): Error {
  return new DeploysyncError('content-unavailable', 'no node within reach has a sound copy of its bytes');
}
