import { existsSync, type Stats } from 'node:fs';
import { LIMITS } from '../../base/limits.js';
import { matcherOf, type Ignores } from '../ignore-rules.js';
import type { Placement } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { childOf, nameOf, parentOf } from '../path.js';
import { forSystem } from './tree.js';

/** What vim, nano, Kate and Emacs keep beside a file while it is open. No build has a use for these. */
export const EDITORS_SWAP = /^\..+\.(?:sw[k-px]|kate-swp)$|^\.#./;

const EDITORS = new RegExp(
  [
    EDITORS_SWAP.source,
    String.raw`^\.~lock\..+#$`, // LibreOffice
    String.raw`___jb_(?:tmp|old|bak)___$`, // JetBrains
    String.raw`^\.goutputstream-\w{6}$`, // GNOME
    // A file that was removed while it is open.
    String.raw`^\.(?:nfs|fuse_hidden)[0-9a-f]{8,}$`,
  ].join('|'),
);

const UPLOADERS = new RegExp(
  [
    String.raw`.\.(?:filepart|crdownload)$`, // WinSCP, Chrome
    String.raw`^\.in\..+\.$`, // ProFTPD
    String.raw`^\.pureftpd-(?:upload|rename)\.`,
    String.raw`^\.(?:syncthing|unison)\..+\.tmp$`,
    String.raw`^\.ansible_tmp`,
    String.raw`^\.(?:~tmp~|rsync-partial)$`, // rsync's --delay-updates and --partial-dir
  ].join('|'),
);

/** A lock that reached another node would stop git there. */
const GIT_AT_WORK = /(?:^|\/)\.git\/(?:.*\.lock|(?:.+\/)?objects\/[^/]+\/(?:tmp_|\.tmp-)[^/]+)$/;
/** A backup or an autosave, if the file that it names is there. */
const BESIDE = /^(.+)~$|^#(.+)#$/;
const RSYNC = /^\.(.+)\.([A-Za-z0-9]{6})$/;
const IN_PART = /.\.(?:part|partial|tmp|uploading)$/;
/** An uploader sets the mtime only when it is done, and renames the file at once. */
const COPIED_MS = 2_000;

export type TemporaryKind = 'editor' | 'upload';

/** By the name alone. An editor's file says nothing of what else is to come; an uploader's does. */
function kindByName(path: string): TemporaryKind | null {
  const name = nameOf(path);
  if (UPLOADERS.test(name) || GIT_AT_WORK.test(path)) return 'upload';
  return EDITORS.test(name) ? 'editor' : null;
}

/** Real files have such names too (`.env.backup`, `header.part`), so this one is temporary while it is open for writing. */
export const mayBeUpload = (path: string): boolean => RSYNC.test(nameOf(path)) || IN_PART.test(nameOf(path));

function kindOf(path: string, stats: Stats, arrivedAtMs: number, isShared: boolean): TemporaryKind | null {
  const { mode, mtimeMs } = stats;
  const kind = kindByName(path);
  if (kind === 'editor' && stats.isDirectory()) return null;
  if (kind || !stats.isFile()) return kind;
  const name = nameOf(path);
  const [, copied = '', suffix = ''] = RSYNC.exec(name) ?? [];
  // rsync's six characters are random, and it keeps the file private. `.env.prod01` may be private too.
  const isMixed = /.[A-Z]/.test(suffix) && /[a-z]/.test(suffix);
  if (copied.includes('.') ? isMixed || /\d[A-Za-z]/.test(suffix) : isMixed && (mode & 0o077) === 0)
    return 'upload';
  const hasOwnSuffix = IN_PART.test(name) && name.split('.').filter(Boolean).length > 2;
  // Visitors choose the names of uploads, so there one that stays is taken for finished.
  if (isShared && Date.now() - stats.ctimeMs > LIMITS.busyMs) return null;
  return hasOwnSuffix && arrivedAtMs - mtimeMs < COPIED_MS ? 'upload' : null;
}

/** Tells the files that editors and uploaders make for a while. Ask only about paths that are not placed, since a deploy may bring such a name. */
export class TemporaryFiles {
  #exceptions?: { of: Ignores; patterns: Ignores[] };

  constructor(private readonly parts: { directory: string; replica: Replica; placement: Placement }) {}

  #isBackup(path: string): boolean {
    const [, backedUp, autosaved] = BESIDE.exec(nameOf(path)) ?? [];
    const name = backedUp ?? autosaved;
    if (name === undefined) return false;
    const original = childOf(parentOf(path), name);
    return this.parts.placement.has(original) || existsSync(forSystem(`${this.parts.directory}/${original}`));
  }

  /** `!PATTERN` in the ignore rules makes such a name content. */
  #isContent(path: string): boolean {
    const { ignores, rules } = this.parts.replica;
    if (this.#exceptions?.of !== ignores) {
      const negated = rules.patterns.flatMap((pattern) => (pattern.startsWith('!') ? pattern.slice(1) : []));
      this.#exceptions = { of: ignores, patterns: negated.map((pattern) => matcherOf([pattern])) };
    }
    // One that names a directory above it is no word on this name.
    return this.#exceptions.patterns.some(
      (matches) => matches(path, false) && !(path.includes('/') && matches(parentOf(path), true)),
    );
  }

  /** For a watch event, which has only the name. */
  guess(path: string): TemporaryKind | null {
    const kind = kindByName(path) ?? (this.#isBackup(path) ? 'editor' : null);
    return kind && !this.#isContent(path) ? kind : null;
  }

  /** `arrivedAtMs` is when it came to be at that path. */
  readonly kindOf = (path: string, stats: Stats, arrivedAtMs = stats.ctimeMs): TemporaryKind | null => {
    const { replica } = this.parts;
    const isBackup = stats.isFile() && this.#isBackup(path);
    const kind = isBackup ? 'editor' : kindOf(path, stats, arrivedAtMs, replica.shares(path, false));
    return kind && !this.#isContent(path) ? kind : null;
  };
}
