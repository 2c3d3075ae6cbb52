import type { Stats } from 'node:fs';
import { matcherOf, type Ignores } from '../ignore-rules.js';
import type { Replica } from '../index/replica.js';
import { nameOf, parentOf } from '../path.js';

/** What vim, nano, Kate and Emacs keep beside a file while it is open. No build has a use for these. */
export const EDITORS_SWAP = /^\..+\.(?:sw[k-px]|kate-swp)$|^\.#./;

const EDITORS = new RegExp(
  [
    EDITORS_SWAP.source,
    String.raw`.~$`,
    String.raw`^#.+#$`, // Emacs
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
const RSYNC = /^\..+\.([A-Za-z0-9]{6})$/;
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

function kindOf(path: string, stats: Stats, arrivedAtMs: number): TemporaryKind | null {
  const { mode, mtimeMs } = stats;
  const kind = kindByName(path);
  if (kind === 'editor' && stats.isDirectory()) return null;
  if (kind || !stats.isFile()) return kind;
  const name = nameOf(path);
  const suffix = RSYNC.exec(name)?.[1];
  // rsync's six letters are random, and it keeps the file private.
  if (suffix && (mode & 0o077) === 0 && /.[A-Z]/.test(suffix) && /[a-z]/.test(suffix)) return 'upload';
  const hasOwnSuffix = IN_PART.test(name) && name.split('.').filter(Boolean).length > 2;
  return hasOwnSuffix && arrivedAtMs - mtimeMs < COPIED_MS ? 'upload' : null;
}

/** Tells the files that editors and uploaders make for a while. Ask only about paths that are not placed, since a deploy may bring such a name. */
export class TemporaryFiles {
  #exceptions?: { of: Ignores; matches: Ignores };

  constructor(private readonly replica: Pick<Replica, 'rules' | 'ignores'>) {}

  /** `!PATTERN` in the ignore rules makes such a name content. */
  #isContent(path: string): boolean {
    const { ignores, rules } = this.replica;
    if (this.#exceptions?.of !== ignores) {
      const negated = rules.patterns.flatMap((pattern) => (pattern.startsWith('!') ? pattern.slice(1) : []));
      this.#exceptions = { of: ignores, matches: matcherOf(negated) };
    }
    const { matches } = this.#exceptions;
    return matches(path, false) && !(path.includes('/') && matches(parentOf(path), true));
  }

  /** For a watch event, which has only the name. */
  guess(path: string): TemporaryKind | null {
    const kind = kindByName(path);
    return kind && !this.#isContent(path) ? kind : null;
  }

  /** `arrivedAtMs` is when it came to be at that path. */
  readonly kindOf = (path: string, stats: Stats, arrivedAtMs = stats.ctimeMs): TemporaryKind | null => {
    const kind = kindOf(path, stats, arrivedAtMs);
    return kind && !this.#isContent(path) ? kind : null;
  };
}
