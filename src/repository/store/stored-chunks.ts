import { ALIGNMENT } from '../direct-io.js';
import { SLOT_BYTES, slots } from '../write-behind.js';
import type { ContentStore, Location } from './content-store.js';
import type { Part } from './objects.js';
import { isZeroChunk, zeroChunk } from './zero-chunks.js';

const RUNS_AHEAD = 4;
const MOST_RUN_CHUNKS = 1024;

/** Chunks that lie side by side in one pack, or else one that is read by itself. */
interface Run {
  readonly chunks: Part[];
  readonly locations: Location[];
}

const startOf = ([, , offset]: Location) => offset - (offset % ALIGNMENT);
const endOf = ([, , offset, length]: Location) => offset + length;

function goesOn({ locations }: Run, next: Location): boolean {
  const [first, last] = [locations[0], locations.at(-1)];
  if (!first || !last || next[1] !== last[1] || locations.length >= MOST_RUN_CHUNKS) return false;
  // Each batch is padded to a page.
  const gap = next[2] - endOf(last);
  return gap >= 0 && gap < ALIGNMENT && endOf(next) - startOf(first) <= SLOT_BYTES;
}

function* runsOf(store: ContentStore, chunks: readonly Part[]): Generator<Run> {
  let run: Run | undefined;
  for (const chunk of chunks) {
    const found = isZeroChunk(chunk) ? undefined : store.locate(chunk.hash);
    const location = found?.[4] === 'k' && found[3] <= SLOT_BYTES - ALIGNMENT ? found : undefined;
    if (run && location && goesOn(run, location)) {
      run.chunks.push(chunk);
      run.locations.push(location);
      continue;
    }
    if (run) yield run;
    run = { chunks: [chunk], locations: location ? [location] : [] };
  }
  if (run) yield run;
}

async function readRun(store: ContentStore, { locations }: Run): Promise<Buffer | undefined> {
  const [first, last] = [locations[0], locations.at(-1)];
  if (!first || !last) return undefined;
  const slot = slots.take();
  if (await store.packs.readLater(first[1], startOf(first), endOf(last), slot)) return slot;
  slots.give(slot);
  return undefined;
}

/**
 * The bytes of the chunks, unverified, in pieces that are each valid until the next. Several reads are
 * under way on the thread pool. It ends early at a chunk that is missing, and throws at one that cannot be read.
 */
export async function* storedChunks(store: ContentStore, chunks: readonly Part[]): AsyncGenerator<Buffer> {
  const runs = runsOf(store, chunks);
  const ahead: { run: Run; read: Promise<Buffer | undefined> }[] = [];
  for (;;) {
    for (let next; ahead.length < RUNS_AHEAD && !(next = runs.next()).done;)
      ahead.push({ run: next.value, read: readRun(store, next.value) });
    const { run, read } = ahead.shift() ?? {};
    if (!run) return;
    const slot = await read;
    const [first] = run.locations;
    if (slot && first) {
      const base = startOf(first);
      let start = first[2];
      for (const [index, location] of run.locations.entries()) {
        const next = run.locations[index + 1];
        if (next?.[2] === endOf(location)) continue;
        yield slot.subarray(start - base, endOf(location) - base);
        start = next?.[2] ?? 0;
      }
      slots.give(slot);
      continue;
    }
    // The ordinary read finds a chunk that has moved, and reports a fault for the very chunk that has it.
    for (const chunk of run.chunks) {
      const blob = isZeroChunk(chunk) ? zeroChunk(chunk.size) : store.read(chunk.hash, false);
      if (!blob) return;
      yield blob.bytes;
    }
  }
}
