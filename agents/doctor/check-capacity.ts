import { existsSync, readFileSync, statfsSync, statSync, watch } from 'node:fs';
import { join } from 'node:path';
import { codeOf } from '../../src/base/errors.js';
import { counted, formatBytes } from '../cli/output.js';
import type { Config } from '../config/check-config.js';
import { networkFilesystemOf } from './check-staging.js';
import { findingsOf, type Finding } from './finding.js';
import { nearestExisting, type ContentSurvey } from './survey-content.js';

/** For the index and the next deploy, however little is deployed. */
const SPARE_BYTES = 100e6;
const SPARE_INODES = 1000;

/** `clusterBytes` is the size of the content that the peers hold. */
export function* checkSpace(
  { dir, stateDir }: Config,
  survey: ContentSurvey,
  clusterBytes: number,
): Generator<Finding> {
  const { ok, problem } = findingsOf('space');
  const toFetch = Math.max(0, clusterBytes - survey.bytes);
  const toStore = existsSync(join(stateDir, 'packs')) ? toFetch : survey.bytes + toFetch;
  // A new version of the largest deployment is both stored and staged.
  const content = { keys: 'dir', path: nearestExisting(dir), bytes: toFetch + survey.largestDeploymentBytes };
  const state = {
    keys: 'stateDir',
    path: nearestExisting(stateDir),
    bytes: toStore + survey.largestDeploymentBytes,
  };
  const needs =
    statSync(content.path).dev === statSync(state.path).dev
      ? [{ ...content, keys: 'dir and stateDir', bytes: content.bytes + state.bytes }]
      : [content, state];
  for (const { keys, path, bytes } of needs) {
    const { bavail, bsize, files, ffree } = statfsSync(path);
    const free = `${formatBytes(bavail * bsize)} is free for ${keys}`;
    if (bavail * bsize < bytes + SPARE_BYTES) {
      yield problem(
        `${free}; the content, a new version of it and a reserve need ${formatBytes(bytes + SPARE_BYTES)}`,
        `make room on the filesystem of ${path}, or lower history.maxBytes`,
      );
    } else if (files > 0 && ffree < survey.files + survey.directories + SPARE_INODES) {
      yield problem(
        `the filesystem of ${keys} has only ${counted(ffree, 'free inode')}, too few to stage the content`,
        `remove files from the filesystem of ${path}, or enlarge it`,
      );
    } else yield ok(free);
  }
}

function readLimit(file: string): number {
  try {
    return Number(readFileSync(file, 'utf8'));
  } catch {
    return Infinity;
  }
}

/** The limits count for all of a user's programs, so only a try shows whether they are used up. */
function exhaustedLimit(): string | undefined {
  try {
    watch('/').close();
    return undefined;
  } catch (error) {
    return { ENOSPC: 'max_user_watches', EMFILE: 'max_user_instances' }[codeOf(error) ?? ''];
  }
}

export function checkWatches({ dir, watcher }: Config, { directories, files }: ContentSurvey): Finding {
  const { ok, problem } = findingsOf('watches');
  if (watcher === 'polling') return ok('polling needs no watches');
  const network = networkFilesystemOf(dir);
  if (network)
    return problem(
      `${dir} is on ${network}, where watches miss what other machines change`,
      'set "watcher: polling"',
    );
  if (process.platform !== 'linux') return ok('this system has no inotify limits');
  // The second is that of a container's user namespace.
  const limit = Math.min(
    ...['/proc/sys/fs/inotify/max_user_watches', '/proc/sys/user/max_inotify_watches'].map(readLimit),
  );
  const needed = directories + (watcher === 'chokidar' ? files : 0);
  const usage = `the content needs ${needed} of the ${limit} watches that a user may have`;
  const raise = (name: string, value: number) =>
    `as root: sysctl fs.inotify.${name}=${value}, and keep it in /etc/sysctl.d`;
  const moreWatches = raise('max_user_watches', Math.max(65_536, 4 * needed, 2 * limit));
  if (needed > limit) return problem(usage, moreWatches);
  const exhausted = exhaustedLimit();
  if (!exhausted) return ok(usage);
  const instances = readLimit('/proc/sys/fs/inotify/max_user_instances');
  return problem(
    `this user's programs have used up fs.inotify.${exhausted}`,
    exhausted === 'max_user_watches' ? moreWatches : raise(exhausted, 2 * instances),
  );
}
