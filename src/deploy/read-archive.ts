import { beginsAsZip } from '../repository/archive/archive-fault.js';
import { findZip } from '../repository/archive/find-zip.js';
import { MOST_POINTER_BYTES, pointedTo } from '../repository/archive/lfs-pointer.js';
import { openedFile, type RandomAccess } from '../repository/archive/random-access.js';
import { ByteReader } from './byte-reader.js';
import { compressionOf, decompressed } from './decompress.js';
import { refusal, type ArchiveEntry, type Bytes } from './entries.js';
import { beginsAsTar, readTar } from './read-tar.js';
import { withSpool, type SpoolPlace } from './spool.js';

export interface ArchiveSource {
  readonly bytes: Bytes;
  /** What a command in a message calls it. */
  readonly file?: string;
  /** Where a zip waits until its end has come. */
  readonly spool: SpoolPlace;
}

/** Archives that are not read here, by their first bytes, with a command that unpacks each. */
const FOREIGN = [
  ['7z', '7z\xbc\xaf', '7z x'],
  ['RAR', 'Rar!\x1a', 'unrar x'],
] as const;

const bad = (cause: string) => refusal('bad-archive', `the archive ${cause}`);

function checkNotForeign(start: Buffer): void {
  if (pointedTo(start))
    throw bad('is a Git LFS pointer, not the archive itself, which `git lfs pull` fetches');
  const [name, , command] =
    FOREIGN.find(([, magic]) => start.toString('latin1', 0, 8).startsWith(magic)) ?? [];
  if (name)
    throw bad(
      `is a ${name} archive, not a tar or zip; unpack it with \`${command}\`, and deploy the directory`,
    );
}

const unknown = (file: RandomAccess) =>
  file.size > 0 && beginsAsZip(file, '.zip')
    ? bad('is cut off: it begins as a zip, and lacks its end')
    : bad('is damaged or cut off, or is not a tar or zip');

/** Tells the format by the content, and has `use` go through the entries. `onComment` gets a tar's global comment. */
export async function readArchive(
  { bytes, file = 'FILE', spool }: ArchiveSource,
  onComment: (comment: string) => void,
  use: (entries: AsyncIterable<ArchiveEntry>) => Promise<void>,
): Promise<void> {
  const packed = new ByteReader(bytes, Error);
  const outside = await packed.peek(MOST_POINTER_BYTES);
  // A tar starts with a name, which may look like anything.
  const compression = beginsAsTar(outside) ? undefined : compressionOf(outside);
  const unpacked = compression && decompressed(packed.stream(), compression, file);
  try {
    const reader = unpacked ? new ByteReader(unpacked, Error) : packed;
    const start = await reader.peek(MOST_POINTER_BYTES);
    if (beginsAsTar(start)) return await use(readTar(reader.stream(), onComment));
    checkNotForeign(start);
    const { readZip } = await import('./read-zip.js');
    await withSpool(spool, 'the archive', reader.stream(), (fd, size) => {
      const zip = openedFile(fd, size);
      const layout = findZip(zip);
      if (!layout) throw unknown(zip);
      return use(readZip(zip, layout, spool.pace));
    });
  } finally {
    await unpacked?.return(undefined);
  }
}
