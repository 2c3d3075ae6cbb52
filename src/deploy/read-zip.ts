import { isUtf8 } from 'node:buffer';
import { Readable } from 'node:stream';
import { crc32 } from 'node:zlib';
import yauzl, { type Entry, type ZipFile } from 'yauzl';
import { codeOf, DeploysyncError, messageOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Pace } from '../base/pace.js';
import type { ZipLayout } from '../repository/archive/find-zip.js';
import type { RandomAccess } from '../repository/archive/random-access.js';
import { fromBytes } from '../repository/path.js';
import { ByteReader } from './byte-reader.js';
import { quoted, refusal, type ArchiveEntry } from './entries.js';

const BLOCK_BYTES = 256 * 1024;
const CENTRAL_BYTES = 46;
const UTF8_FLAG = 0x800;
/** Unix and macOS, as the systems that made an entry. The others record no mode. */
const UNIX_HOSTS = [3, 19];
const DOS_DIRECTORY = 0x10;
/** By the top four bits of a mode. Some writers leave them at zero. */
const TYPES: Partial<Record<number, string>> = {
  0: 'File',
  1: 'FIFO',
  2: 'CharacterDevice',
  4: 'Directory',
  6: 'BlockDevice',
  8: 'File',
  10: 'SymbolicLink',
  12: 'Socket',
};
const METHODS: Partial<Record<number, string>> = {
  9: 'Deflate64',
  12: 'bzip2',
  14: 'LZMA',
  93: 'zstd',
  95: 'xz',
  98: 'PPMd',
};

const bad = (cause: string) => refusal('bad-archive', `the archive ${cause}`);
const encrypted = () => bad('is encrypted; pack it again without a password');

/** For an error of yauzl's or zlib's. Ours and the system's stay as they are. */
function damaged(error: unknown, path?: string): unknown {
  if (error instanceof DeploysyncError || /^E[A-Z]+$/.test(codeOf(error) ?? '')) return error;
  if (messageOf(error).includes('encryption')) return encrypted();
  return bad(`is damaged${path === undefined ? '' : `, at ${quoted(path)}`}: ${messageOf(error)}`);
}

/** The zip as yauzl needs it: its offsets count from the start, and its end record is last and has no comment. */
class ZipView extends yauzl.RandomAccessReader {
  readonly size: number;

  constructor(
    private readonly file: RandomAccess,
    private readonly layout: ZipLayout,
  ) {
    super();
    this.size = layout.commentStart - layout.base;
  }

  #bytes(position: number, length: number): Buffer {
    const bytes = this.file.read(this.layout.base + position, length);
    if (bytes.length < length) throw bad('is damaged: it points outside itself');
    const commentLengthAt = this.size - 2 - position;
    return commentLengthAt >= 0 && commentLengthAt < length ? bytes.fill(0, commentLengthAt) : bytes;
  }

  override read(
    into: Buffer,
    at: number,
    length: number,
    position: number,
    done: (error: Error | null) => void,
  ) {
    let failure: Error | null = null;
    try {
      this.#bytes(position, length).copy(into, at);
    } catch (error) {
      failure = error as Error;
    }
    queueMicrotask(() => done(failure));
  }

  *#blocks(start: number, end: number): Generator<Buffer> {
    for (let at = start; at < end; at += BLOCK_BYTES) yield this.#bytes(at, Math.min(BLOCK_BYTES, end - at));
  }

  override createReadStream({ start, end }: { start: number; end: number }): Readable {
    return Readable.from(this.#blocks(start, end), { objectMode: false });
  }
}

const isFromUnix = (entry: Entry) => UNIX_HOSTS.includes(entry.versionMadeBy >> 8);

/** The specification has CP437 for a name without the UTF-8 flag, but Info-ZIP and macOS write UTF-8 there. */
function nameOf(entry: Entry): string {
  const { fileNameRaw: raw, generalPurposeBitFlag: flags, extraFields } = entry;
  const name =
    flags & UTF8_FLAG
      ? fromBytes(raw)
      : yauzl.getFileNameLowLevel(isUtf8(raw) ? UTF8_FLAG : 0, raw, extraFields, true);
  // Some Windows tools put backslashes between names. On Unix a backslash is a character like any other.
  const slashed = name.replaceAll('\\', '/');
  if (/^\/|^[a-z]:\/|(?:^|\/)\.\.(?:\/|$)/i.test(slashed)) throw bad(`leaves its root, at ${quoted(name)}`);
  return isFromUnix(entry) ? name : slashed;
}

function kindOf(entry: Entry, path: string): { type: string; mode: number } {
  const { externalFileAttributes: attributes, uncompressedSize } = entry;
  const unix = isFromUnix(entry) ? attributes >>> 16 : 0;
  const stated = unix === 0 ? undefined : TYPES[unix >> 12];
  const marked = stated === undefined && (attributes & DOS_DIRECTORY) !== 0 && uncompressedSize === 0;
  const type = path.endsWith('/') || marked ? 'Directory' : (stated ?? 'File');
  const mode = stated === undefined ? 0 : unix & 0o7777;
  // A writer that gives every entry a file's mode does not mean to lock the directories.
  if (type === 'Directory') return { type, mode: mode & 0o100 ? mode : 0o755 };
  return { type, mode: mode || 0o644 };
}

async function* contentOf(zip: ZipFile, entry: Entry, path: string): AsyncGenerator<Buffer> {
  let sum = 0;
  try {
    for await (const piece of (await zip.openReadStreamPromise(entry)) as AsyncIterable<Buffer>) {
      sum = crc32(piece, sum);
      yield piece;
    }
  } catch (error) {
    throw damaged(error, path);
  }
  if (sum !== entry.crc32) throw bad(`is damaged, at ${quoted(path)}: its CRC does not match`);
}

/** Refuses by the directory alone what can be, before anything is inflated. */
async function checkDirectory(
  zip: ZipFile,
  file: RandomAccess,
  layout: ZipLayout,
  pace: Pace,
): Promise<void> {
  if (zip.entryCount > LIMITS.itemsPerChange)
    throw refusal('too-large', `a deploy holds at most ${LIMITS.itemsPerChange} entries`);
  let [listedBytes, packedBytes, unpackedBytes] = [0, 0, 0];
  for await (const entry of zip.eachEntry()) {
    if (entry.isEncrypted()) throw encrypted();
    if (!entry.canDecodeFileData()) {
      const method = METHODS[entry.compressionMethod] ?? `method ${entry.compressionMethod}`;
      throw bad(
        `has ${quoted(nameOf(entry))} compressed with ${method}; pack it again with deflate, as \`zip -r\` does`,
      );
    }
    listedBytes += CENTRAL_BYTES + entry.fileNameLength + entry.extraFieldLength + entry.fileCommentLength;
    packedBytes += entry.compressedSize;
    if ((unpackedBytes += entry.uncompressedSize) > LIMITS.uploadBytes)
      throw refusal('too-large', `a deploy holds at most ${LIMITS.uploadBytes} bytes, unpacked`);
    if (pace.due) await pace.rest();
  }
  if (packedBytes > layout.directoryStart) throw bad('is damaged, or a zip bomb: its entries overlap');
  // Without zip64 the count of entries wraps at 65,536, and the rest would be left out unnoticed.
  if (file.read(layout.directoryStart + listedBytes, 4).toString('latin1') === 'PK\x01\x02')
    throw bad('has more entries than its end record counts; pack it again with `zip -r` or tar');
}

/** The entries of a whole zip, in the order of its directory. */
export async function* readZip(
  file: RandomAccess,
  layout: ZipLayout,
  pace: Pace,
): AsyncGenerator<ArchiveEntry> {
  if (layout.split)
    throw bad('is one part of a split zip; join the parts with `zip -s 0 FILE --out whole.zip`');
  if (layout.hidesDirectory) throw encrypted();
  const view = new ZipView(file, layout);
  const open = () =>
    yauzl.fromRandomAccessReaderPromise(view, view.size, { autoClose: false, decodeStrings: false });
  try {
    await checkDirectory(await open(), file, layout, pace);
    const zip = await open();
    for await (const entry of zip.eachEntry()) {
      const path = nameOf(entry);
      const { type, mode } = kindOf(entry, path);
      const { uncompressedSize: size } = entry;
      const given = { type, path, mode, mtime: entry.getLastModDate().getTime() };
      const bytes = contentOf(zip, entry, path);
      if (type === 'SymbolicLink') {
        const target =
          size > LIMITS.linkTargetBytes ? Buffer.alloc(0) : await new ByteReader(bytes, Error).read(Infinity);
        yield { ...given, linkPath: fromBytes(target), size: 0, bytes: [] };
      } else yield { ...given, linkPath: '', size, bytes };
      if (pace.due) await pace.rest();
    }
  } catch (error) {
    throw damaged(error);
  }
}
