import { fstatSync } from 'node:fs';
import { DeploysyncError } from '../../base/errors.js';
import { isFile, type Item } from '../item.js';
import { findZip, firstEntryIn } from './find-zip.js';
import { MOST_POINTER_BYTES, pointedTo } from './lfs-pointer.js';
import { openedFile, type RandomAccess } from './random-access.js';

const ALWAYS_ZIP = /\.(?:war|jar|ear|zip)$/i;
/** Other formats have these names too: RAR, SAP's archives, sysstat's reports. */
const OFTEN_ZIP = /\.(?:rar|sar|har|par|kar|nar|mar|aar|car|esa|wab|eba|cba|jpi|hpi|amp|lpkg)$/i;
/** Only reading all of one would show that it is whole, but it may be seen to be a pointer. */
const OTHER_ARCHIVE = /\.(?:tar(?:\.(?:gz|xz|zst|bz2))?|tgz|txz|tzst|tbz2|7z)$/i;
/** Test suites keep archives that are broken on purpose. The deployment's own name does not count. */
const AMONG_FIXTURES = /\/(?:tests?|__tests__|specs?|test[-_]?data|fixtures?|__fixtures__)\//i;

/** An entry, the end record of an empty zip, and the two markers of spanning. */
const ZIP_STARTS = ['PK\x03\x04', 'PK\x05\x06', 'PK\x07\x08', 'PK00PK\x03\x04'];
/** A script for a shell or for cmd.exe, or a program for Linux. */
const LAUNCHER_STARTS = ['#!', '@echo ', '@ECHO ', '@ 2>', '\x7fELF'];
/** Tools that copy a file's mtime set it last. One that is this much older than the ctime was copied. */
const COPIED_MTIME_MS = 2000;

const NO_END = 'is a zip archive without its end';

export const isArchivePath = (path: string): boolean =>
  [ALWAYS_ZIP, OFTEN_ZIP, OTHER_ARCHIVE].some((suffix) => suffix.test(path)) && !AMONG_FIXTURES.test(path);

/** Whether a file that has no end record was to be a zip. */
export function beginsAsZip(file: RandomAccess, path = ''): boolean {
  const head = file.read(0, 64);
  const text = head.toString('latin1').replace(/\0+$/, '');
  const begins = (start: string) => start.startsWith(text.slice(0, start.length));
  if (ZIP_STARTS.some(begins)) return true;
  if (ALWAYS_ZIP.test(path) && LAUNCHER_STARTS.some(begins)) return true;
  // Any other archive may hold a zip, but none of them starts with a line of text.
  const mayLaunch = !head.includes(0) || (ALWAYS_ZIP.test(path) && text.startsWith('MZ'));
  return mayLaunch && !text.startsWith('Rar!') && firstEntryIn(file) < Infinity;
}

/**
 * Why the file at an archive's path must not ship, or null. One that is no zip is not our business,
 * whatever its name, and an empty one inside a deployment is a placeholder.
 */
export function archiveFault(path: string, file: RandomAccess): string | null {
  const head = file.read(0, MOST_POINTER_BYTES);
  if (pointedTo(head)) return 'is a Git LFS pointer, not the archive itself, which `git lfs pull` fetches';
  if (OTHER_ARCHIVE.test(path) || (file.size === 0 && path.includes('/')) || findZip(file)) return null;
  // Some uploaders give a file its full size first.
  return !head.some(Boolean) || beginsAsZip(file, path) ? NO_END : null;
}

/** Throws if a file in the content directory is an archive that has to wait. `placed` is what its path held before. */
export function requireWholeArchive(
  path: string,
  fd: number,
  size: number,
  placed: () => Item | undefined,
): void {
  if (!isArchivePath(path)) return;
  const fault = archiveFault(path, openedFile(fd, size));
  if (fault)
    throw new DeploysyncError('incomplete-archive', `it ${fault}; its deployment ships once it is whole`);
  const before = size === 0 && !OTHER_ARCHIVE.test(path) ? placed() : undefined;
  if (!isFile(before) || before.size === 0) return;
  const { mtimeMs, ctimeMs } = fstatSync(fd);
  if (ctimeMs - mtimeMs < COPIED_MTIME_MS)
    throw new DeploysyncError(
      'incomplete-archive',
      'it was emptied, as by a copy that broke off; its deployment ships once it is whole or removed. To make it a placeholder, use `deploysync deploy`',
    );
}
