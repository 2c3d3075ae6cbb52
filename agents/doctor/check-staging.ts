import * as fs from 'node:fs';
import { randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { canExchange, renameWith } from '../../src/repository/disk/native.js';
import { isHeldByLayers, mayHaveLayers } from '../../src/repository/disk/overlay.js';
import { forSystem, Tree } from '../../src/repository/disk/tree.js';
import { ignoreRules } from '../../src/repository/ignore-rules.js';
import { causeOf, codeOf } from '../../src/base/errors.js';
import type { Config } from '../config/check-config.js';
import { findingsOf, type Finding } from './finding.js';
import { nearestExisting, type ContentSurvey } from './survey-content.js';

const { ok, note, problem } = findingsOf('staging');

const PROBE_PREFIX = '.deploysync-doctor-';

/** By the type that statfs gives. None of them exchanges directories, or reports what other machines change. */
const NETWORK_FILESYSTEMS = new Map([
  [0x6969, 'NFS'],
  [0xff534d42, 'CIFS'],
  [0xfe534d42, 'SMB'],
  [0x01021997, '9P'],
]);

export const networkFilesystemOf = (path: string): string | undefined =>
  NETWORK_FILESYSTEMS.get(fs.statfsSync(nearestExisting(path)).type);

const [BTRFS, SUBVOLUME_INODE] = [0x9123683e, 256];

function kindOf(volume: string): string {
  const path = forSystem(volume);
  const isSubvolume = fs.statfsSync(path).type === BTRFS && fs.statSync(path).ino === SUBVOLUME_INODE;
  return isSubvolume ? 'mount point or subvolume' : 'mount point';
}

/** Linux compares the mounts before it looks for the name, so a rename of nothing tells a bind mount too. */
function sameMount(one: string, other: string): boolean {
  const nothing = randomBytes(16).toString('hex');
  try {
    fs.renameSync(join(one, nothing), join(other, nothing));
  } catch (error) {
    if (codeOf(error) === 'EXDEV') return false;
  }
  return fs.statSync(one).dev === fs.statSync(other).dev;
}

/** Tries it on two empty directories, which are gone again before anything else runs. */
function exchanges(place: string): boolean {
  const probe = fs.mkdtempSync(join(place, PROBE_PREFIX));
  try {
    const [one, other] = [join(probe, 'one'), join(probe, 'other')];
    for (const path of [one, other]) fs.mkdirSync(path);
    return renameWith(one, other, 'exchange');
  } finally {
    fs.rmSync(probe, { recursive: true });
  }
}

/** `place` is on the content's mount, and out of the app server's sight. */
function checkExchange({ dir }: Config, place: string | undefined): Finding {
  const gap = 'so a deployment is missing for a moment while it is replaced';
  if (!canExchange()) {
    return (process.platform === 'linux' && process.env.DEPLOYSYNC_PORTABLE !== '1' ? problem : note)(
      `directories cannot be exchanged without Linux's calls, ${gap}`,
      'on Linux, install deploysync with its optional package koffi, and unset DEPLOYSYNC_PORTABLE',
    );
  }
  const cannot = problem(
    `the filesystem of ${dir} cannot exchange directories, ${gap}`,
    'use a local filesystem such as ext4 or XFS, or set "apply: in-place"',
  );
  if (networkFilesystemOf(dir)) return cannot;
  if (place === undefined) {
    return note(
      'the exchange of directories was not tried, as that would write into the content directory',
      'to have it tried, put stateDir on the same mount',
    );
  }
  try {
    return exchanges(place) ? ok('directories are exchanged in one step') : cannot;
  } catch (error) {
    return note(
      `the exchange of directories could not be tried in ${place}: ${causeOf(error)}`,
      "run doctor as the agent's user, once it can write there",
    );
  }
}

/** The deployments that an overlay filesystem will not move. `place` is where a probe may lie for an instant. */
function heldByLayers({ dir, ignore }: Config, place: string): string[] {
  if (!fs.existsSync(dir) || !mayHaveLayers(dir)) return [];
  const [content, scratch, ignores] = [new Tree(dir), new Tree(place), ignoreRules(ignore)];
  const probe = `${PROBE_PREFIX}${randomBytes(4).toString('hex')}`;
  try {
    return content
      .list('')
      .filter((name) => !ignores(name, true) && content.stat(name)?.dev === fs.statSync(dir).dev)
      .filter((name) => content.statDirectory(name) && isHeldByLayers(content, name, scratch, probe));
  } finally {
    for (const tree of [content, scratch]) tree.release();
  }
}

export function* checkStaging(config: Config, { mounts }: ContentSurvey): Generator<Finding> {
  const { dir, stateDir, apply } = config;
  const [content, state] = [nearestExisting(dir), nearestExisting(stateDir)];
  const parent = content === dir ? dirname(fs.realpathSync(dir)) : content;
  const place = [state, parent].find((path) => sameMount(path, content));
  const inSight = 'so new versions are staged inside it, where the app server may see them';
  if (place === state) yield ok('stateDir is on the same mount as dir');
  else if (place === undefined)
    yield note(
      `${dir} is a ${kindOf(dir)}, ${inSight}`,
      'mount the volume one level up, with dir and stateDir both in it',
    );
  else {
    yield problem(
      `${dir} is on another filesystem or mount than stateDir, ${inSight}`,
      `stop the agent, move ${stateDir} beside dir, and set stateDir to match`,
    );
  }
  if (apply === 'in-place') return;
  if (mounts[0] !== undefined) {
    yield problem(
      `${mounts[0]} in the content directory is a ${kindOf(join(dir, mounts[0]))}, so its deployment cannot be swapped, and versions mix while it is updated`,
      'mount it elsewhere, or set "apply: in-place" to accept that',
    );
  }
  const [first, ...others] = heldByLayers(config, place ?? dir);
  if (first === undefined) {
    yield checkExchange(config, place);
    return;
  }
  const names = others.length > 0 ? `${first} and ${others.length} more` : first;
  yield problem(
    `a lower layer of an overlay filesystem, as of a container's image, holds ${names}, which cannot be exchanged, so versions mix during an update`,
    'put dir on a volume, or mount the overlay with redirect_dir=on, or set "apply: in-place" to accept that',
  );
}
