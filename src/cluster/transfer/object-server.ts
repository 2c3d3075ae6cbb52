import { promisify } from 'node:util';
import { deflateRaw, deflateRawSync } from 'node:zlib';
import type { z } from 'zod';
import { codeOf, DeploysyncError } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import type { ContentStore, Location } from '../../repository/store/content-store.js';
import type { StoredObject } from '../../repository/store/objects.js';
import { borrowBuffer } from '../transport/buffer-pool.js';
import type { Received } from '../transport/connection.js';
import type { Peers } from '../membership/peers.js';
import { OBJECTS } from '../protocol.js';
import { Throttle } from './throttle.js';
import type { Traffic } from './traffic.js';

export const HASH_BYTES = 32;
export const MOST_OBJECTS_PER_REQUEST = 4096;
export const MOST_REPLY_BYTES = LIMITS.frameBytes - 1024 * 1024;
/** How long a relay waits for objects while nothing arrives in its store. */
const RELAY_PATIENCE_MS = 5_000;
const SAMPLE_BYTES = 8 * 1024;

export interface ObjectServerParts {
  readonly peers: Peers;
  readonly store: ContentStore;
  /** The lists of files that are still arriving. They are not in the store yet, but may be passed on. */
  readonly arriving: ReadonlyMap<string, StoredObject>;
  readonly traffic: Traffic;
  readonly bandwidthLimit: number | null;
  readonly signal: AbortSignal;
}

export type ObjectsRequest = z.infer<typeof OBJECTS.request.body>;

function compresses(bytes: Buffer): boolean {
  const sample = bytes.subarray(bytes.length >> 1, (bytes.length >> 1) + SAMPLE_BYTES);
  return sample.length > 256 && deflateRawSync(sample, { level: 1 }).length < sample.length * 0.85;
}

/** Gives stored objects to any peer that asks. */
export function serveObjects({
  peers,
  store,
  arriving,
  traffic,
  bandwidthLimit,
  signal,
}: ObjectServerParts): void {
  const throttle = new Throttle(bandwidthLimit);
  const waiting = new Set<() => void>();
  store.added.add(() => waiting.forEach((wake) => wake()));
  const somethingArrives = () =>
    new Promise<boolean>((resolve) => {
      const finish = (arrived: boolean) => {
        clearTimeout(timer);
        waiting.delete(wake);
        resolve(arrived);
      };
      const wake = () => finish(true);
      const timer = setTimeout(() => finish(false), RELAY_PATIENCE_MS).unref();
      waiting.add(wake);
    });

  /** What cannot be read here is asked of the next node. Our fault must not become the asker's. */
  const readOrSkip = (location: Location, verify: boolean, into: Buffer) => {
    try {
      return store.readAt(location, verify, into);
    } catch (error) {
      if (codeOf(error) === undefined) throw error;
      return null;
    }
  };

  const give = async ({
    body: { verify, compress, wait },
    bytes: names,
  }: Received<ObjectsRequest, never>) => {
    if (names.length % HASH_BYTES !== 0 || names.length > MOST_OBJECTS_PER_REQUEST * HASH_BYTES) {
      throw new DeploysyncError(
        'bad-message',
        `a request names at most ${MOST_OBJECTS_PER_REQUEST} whole hashes`,
      );
    }
    const hashes = Array.from({ length: names.length / HASH_BYTES }, (_, index) =>
      names.toString('hex', index * HASH_BYTES, (index + 1) * HASH_BYTES),
    );
    const deadlineMs = performance.now() + LIMITS.requestMs;
    for (const hash of wait ? hashes : []) {
      let patient = true;
      while (patient && !arriving.has(hash) && !store.has(hash)) {
        patient = (await somethingArrives()) && performance.now() < deadlineMs;
        signal.throwIfAborted();
      }
      if (!patient) break;
    }

    const locations = hashes.map((hash) => store.locate(hash));
    const total = hashes.reduce(
      (sum, hash, index) => sum + (arriving.get(hash)?.bytes.length ?? locations[index]?.[3] ?? 0),
      0,
    );
    if (total > MOST_REPLY_BYTES)
      throw new DeploysyncError('bad-message', `a reply holds at most ${MOST_REPLY_BYTES} bytes`);
    const buffer = borrowBuffer(total);
    let filled = 0;
    const objects = hashes.map((hash, index): [number, boolean] | null => {
      const list = arriving.get(hash);
      list?.bytes.copy(buffer, filled);
      const location = locations[index];
      const object = list ?? (location ? readOrSkip(location, verify, buffer.subarray(filled)) : null);
      filled += object?.bytes.length ?? 0;
      return object && [object.bytes.length, object.list];
    });
    const plain = buffer.subarray(0, filled);
    const deflated = (compress || bandwidthLimit !== null) && compresses(plain);
    const bytes = deflated ? await promisify(deflateRaw)(plain, { level: 1 }) : plain;
    await throttle.pass(bytes.length, signal);
    traffic.sent += bytes.length;
    return { body: { objects, deflated }, bytes };
  };
  peers.serve(OBJECTS, give);
  peers.guests.serve(OBJECTS, give);
}
