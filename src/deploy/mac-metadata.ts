import { LIMITS } from '../base/limits.js';
import { ByteReader } from './byte-reader.js';
import type { ArchiveEntry } from './entries.js';

const APPLE_DOUBLE = Buffer.from('00051607', 'hex');

/**
 * Leaves out what macOS adds to an archive: `__MACOSX/`, `.DS_Store`, and the AppleDouble file `._name`
 * that holds the attributes of `name`. `skipping` hears of the size of each before it is read past.
 */
export async function* withoutMacMetadata(
  entries: AsyncIterable<ArchiveEntry>,
  applies: () => boolean,
  skipping: (bytes: number) => void,
): AsyncGenerator<ArchiveEntry> {
  const appleDoubles = new Set<string>();
  for await (const entry of entries) {
    const { type, path, linkPath, size } = entry;
    const hidden = /(?:^|\/)\._[^/]*$/.test(path);
    const byName =
      /(?:^|\/)__MACOSX(?:\/|$)/.test(path) || (type !== 'Directory' && /(?:^|\/)\.DS_Store$/.test(path));
    if (!applies() || !(hidden || byName)) {
      yield entry;
      continue;
    }
    const reader = new ByteReader(entry.bytes, Error);
    const start = (await reader.peek(APPLE_DOUBLE.length)).subarray(0, APPLE_DOUBLE.length);
    if (byName || (type === 'Link' ? appleDoubles.has(linkPath) : APPLE_DOUBLE.equals(start))) {
      if (!byName && path.length <= LIMITS.pathBytes) appleDoubles.add(path);
      skipping(size);
      await reader.skipRest();
    } else yield { ...entry, bytes: reader.stream() };
  }
}
