import { Header } from 'tar/header';
import { LIMITS } from '../base/limits.js';
import { fromBytes } from '../repository/path.js';
import { ByteReader } from './byte-reader.js';
import { refusal, type ArchiveEntry, type Bytes } from './entries.js';

// node-tar decodes the headers. Its parser is not used, as that turns names into UTF-8 text with a
// loss, and takes an archive that is cut off between two entries for a whole one.

const BLOCK = 512;
const TYPE_AT = 156;
/** An export's first header lists its expiries, which after a merge may be thousands. */
const MOST_META_BYTES = 8 * 1024 * 1024;
const MOST_TRAILING_BYTES = 16 * 1024 * 1024;

/** The other keys are passed over, such as the extended attributes that macOS records, which may be hundreds. */
const USED_KEY = /^(?:path|linkpath|size|mtime|GNU\.sparse\.(?:major|size|map))$/;

const bad = (cause: string) => refusal('bad-archive', `the archive ${cause}`);
const cutOff = () => bad('is cut off');
const textOf = (bytes: Buffer) =>
  fromBytes(bytes.subarray(0, bytes.includes(0) ? bytes.indexOf(0) : undefined));

/** Each record is `LENGTH KEY=VALUE\n`. */
function paxRecords(bytes: Buffer): [string, string][] {
  const records: [string, string][] = [];
  for (let at = 0; at < bytes.length;) {
    const [head = '', length = '', key = ''] =
      /^(\d+) ([^=]+)=/.exec(bytes.toString('latin1', at, at + 300)) ?? [];
    if (head === '' || Number(length) <= head.length) throw bad('has a damaged pax header');
    records.push([key, fromBytes(bytes.subarray(at + head.length, (at += Number(length)) - 1))]);
  }
  return records;
}

function decode(block: Buffer) {
  try {
    const { cksumValid, type, mode = 0o644, mtime } = new Header(block);
    // It takes a file for an empty directory if the name ends in a slash, as the start of a long name may.
    const plain = block[TYPE_AT] === 0 || block[TYPE_AT] === 0x30;
    const nameless = plain ? Buffer.from(block).fill('x', 0, 100) : block;
    if (cksumValid) return { type: plain ? 'File' : type, mode, mtime, size: new Header(nameless).size ?? 0 };
  } catch {
    // It is not a header either way.
  }
  return undefined;
}

/** A tar with no entries is only zeros. */
export const beginsAsTar = (start: Buffer): boolean =>
  start.length >= BLOCK &&
  (!start.subarray(0, BLOCK).some(Boolean) || decode(start.subarray(0, BLOCK)) !== undefined);

/** The entries of a tar. It throws unless the archive is whole. `onComment` gets a global pax comment. */
export async function* readTar(
  source: Bytes,
  onComment: (comment: string) => void,
): AsyncGenerator<ArchiveEntry> {
  const reader = new ByteReader(source, cutOff);
  const extended = new Map<string, string>();
  for (let headers = 0; ; headers++) {
    if (headers > 4 * LIMITS.itemsPerChange)
      throw refusal('too-large', `a deploy holds at most ${LIMITS.itemsPerChange} entries`);
    const block = await reader.read(BLOCK);
    if (block.every((byte) => byte === 0)) break;
    const header = decode(block);
    if (!header) throw bad('has a damaged header');
    const { type, mode, mtime, size: given } = header;
    const meta = /Extended|^NextFile/.test(type);
    const size = meta || type === 'Directory' ? given : Number(extended.get('size') ?? given);
    if (!Number.isSafeInteger(size) || size < 0 || (meta && size > MOST_META_BYTES))
      throw bad('has a damaged header');
    if (meta) {
      const bytes = await reader.read(size);
      if (type === 'GlobalExtendedHeader') onComment(new Map(paxRecords(bytes)).get('comment') ?? '');
      else if (type === 'NextFileHasLongPath') extended.set('path', textOf(bytes));
      else if (type === 'NextFileHasLongLinkpath') extended.set('linkpath', textOf(bytes));
      else for (const [key, value] of paxRecords(bytes)) if (USED_KEY.test(key)) extended.set(key, value);
    } else {
      const prefix = block.toString('latin1', 257, 263) === 'ustar\0' ? textOf(block.subarray(345, 500)) : '';
      const seconds = Number(extended.get('mtime') ?? Number(mtime) / 1000);
      const path = extended.get('path') ?? (prefix && `${prefix}/`) + textOf(block.subarray(0, 100));
      // Old archives mark a directory only by the slash.
      const kind = type === 'File' && path.endsWith('/') ? 'Directory' : type;
      yield {
        type: [...extended.keys()].some((key) => key.startsWith('GNU.sparse')) ? 'SparseFile' : kind,
        path,
        linkPath: extended.get('linkpath') ?? textOf(block.subarray(157, 257)),
        mode,
        mtime: Number.isFinite(seconds) ? seconds * 1000 : 0,
        size,
        bytes: reader.stream(size),
      };
      extended.clear();
    }
    await reader.read(-size & (BLOCK - 1));
  }
  // Reading on checks the compression's sum, and that no second archive follows unnoticed.
  let trailing = 0;
  for await (const piece of reader.stream())
    if ((trailing += piece.length) > MOST_TRAILING_BYTES || piece.some(Boolean))
      throw bad('goes on after its end');
}
