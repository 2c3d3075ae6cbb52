import { z } from 'zod';
import { count, deployment, time } from '../cluster/schemas.js';
import { DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { parentOf, pathFault, toBytes } from '../repository/path.js';

/** One item of an upload. A file's bytes travel beside it. */
export type Entry =
  | { readonly type: 'directory'; readonly path: string; readonly mode: number }
  | { readonly type: 'symlink'; readonly path: string; readonly target: string }
  | FileEntry;

export interface FileEntry {
  readonly type: 'file';
  readonly path: string;
  readonly mode: number;
  readonly mtime: number;
  readonly size: number;
}

/** When a deployment that is uploaded is to go: at `latest`, or after `idleMs` without an update. */
export const expiryTerms = z.object({
  deployment,
  idleMs: count.max(LIMITS.lifetimeMs).nullable(),
  latest: time.nullable(),
});

export type Bytes = AsyncIterable<Buffer> | Iterable<Buffer>;

/** An entry as a tar or zip has it, yet to be checked. */
export interface ArchiveEntry {
  /** By node-tar's names. */
  readonly type: string;
  readonly path: string;
  readonly linkPath: string;
  readonly mode: number;
  readonly mtime: number;
  readonly size: number;
  /** Must be read to its end before the next entry. */
  readonly bytes: Bytes;
}

export const refusal = (code: string, cause: string): Error =>
  new DeploysyncError(code, `${cause}; nothing was changed`);

export const quoted = (path: string): string => JSON.stringify(path.slice(0, 200));

/** Throws unless `name` can be a deployment's. */
export function checkName(name: string): string {
  let fault = name.includes('/') ? 'it holds a slash' : pathFault(name);
  if (/\p{Cc}/u.test(name)) fault ??= 'it holds a control character';
  if (fault) throw refusal('bad-name', `${quoted(name)} cannot be a deployment's name: ${fault}`);
  return name;
}

const isLinkTarget = (target: string) =>
  /^[^\0]+$/.test(target) && toBytes(target).length <= LIMITS.linkTargetBytes;

/** Gathers the entries of an upload, and holds them to being a tree within the limits. */
export class EntryTree<Content> {
  readonly entries = new Map<string, { entry: Entry; content?: Content }>();
  #bytes = 0;

  /** Call before a file's bytes are read. Directories that are not named are implied; of two entries for a file the later holds. */
  admit(entry: Entry): void {
    const { path } = entry;
    const fault = pathFault(path);
    if (fault) throw refusal('bad-path', `${quoted(path)} cannot be deployed: ${fault}`);
    const missing: string[] = [];
    let above = parentOf(path);
    for (; above !== '' && !this.entries.has(above); above = parentOf(above)) missing.push(above);
    if (above !== '' && this.entries.get(above)?.entry.type !== 'directory')
      throw refusal('bad-path', `${quoted(path)} lies below ${quoted(above)}, which is not a directory`);
    if ((this.entries.get(path)?.entry.type ?? entry.type) !== entry.type)
      throw refusal('bad-path', `${quoted(path)} is there twice, as different kinds of thing`);
    if (entry.type === 'symlink' && !isLinkTarget(entry.target))
      throw refusal('bad-path', `the symlink ${quoted(path)} has an empty or overlong target`);
    for (const parent of missing.reverse())
      this.entries.set(parent, { entry: { type: 'directory', path: parent, mode: 0o755 } });
    this.entries.set(path, { entry });
    if (this.entries.size > LIMITS.itemsPerChange)
      throw refusal('too-large', `a deploy holds at most ${LIMITS.itemsPerChange} entries`);
    if (entry.type === 'file') this.count(entry.size);
  }

  count(bytes: number): void {
    if ((this.#bytes += bytes) > LIMITS.uploadBytes)
      throw refusal('too-large', `a deploy holds at most ${LIMITS.uploadBytes} bytes, unpacked`);
  }

  fill(entry: FileEntry, content: Content): void {
    this.entries.set(entry.path, { entry, content });
  }

  /** The top-level names. */
  get deployments(): string[] {
    return [...this.entries.keys()].filter((path) => !path.includes('/'));
  }
}
