import { Readable } from 'node:stream';
import type { Content } from '../src/cluster/transfer/content.js';
import { checkArchive } from '../src/deploy/check-archives.js';
import { Intake } from '../src/deploy/intake.js';
import type { ArbiterParts } from '../src/master/arbiter.js';
import { storedFile } from '../src/repository/archive/random-access.js';
import type { ContentStore } from '../src/repository/store/content-store.js';

/** Lets a merge policy read stored files, and store new ones. */
export function mergeBytes(parts: {
  store: ContentStore;
  content: Content;
  signal: AbortSignal;
}): ArbiterParts['bytes'] {
  const { store, content, signal } = parts;
  return {
    async read(file, source) {
      const [lacking] = (await content.fetch([file], source)).values();
      if (lacking) throw lacking;
      return Buffer.concat(Array.from(store.blocksOf(file), (block) => Buffer.from(block)));
    },
    async write(path, bytes) {
      const intake = new Intake(store, signal);
      const part = await intake.file({ path, size: bytes.length }, Readable.from([bytes]));
      checkArchive(path, () => storedFile(store, part));
      await intake.flush();
      return part;
    },
  };
}
