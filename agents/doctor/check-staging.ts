import * as fs from 'node:fs';
import { randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { canExchange, renameWith } from '../../src/repository/disk/native.js';
import { causeOf, codeOf } from '../../src/base/errors.js';
import type { Config } from '../config/check-config.js';
import { findingsOf, type Finding } from './finding.js';
import { nearestExisting, type ContentSurvey } from './survey-content.js';

const { ok, note, problem } = findingsOf('staging');

/** By the type that statfs gives. None of them exchanges directories, or reports what other machines change. */
const NETWORK_FILESYSTEMS = new Map([
  [0x6969, 'NFS'],
  [0xff534d42, 'CIFS'],
  [0xfe534d42, 'SMB'],
  [0x01021997, '9P'],
]);

export const networkFilesystemOf = (path: string): string | undefined =>
  NETWORK_FILESYSTEMS.get(fs.statfsSync(nearestExisting(path)).type);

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
  const probe = fs.mkdtempSync(join(place, '.deploysync-doctor-'));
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

export function* checkStaging(config: Config, { mounts }: ContentSurvey): Generator<Finding> {
  const { dir, stateDir, apply } = config;
  const [content, state] = [nearestExisting(dir), nearestExisting(stateDir)];
  const parent = content === dir ? dirname(fs.realpathSync(dir)) : content;
  const place = [state, parent].find((path) => sameMount(path, content));
  const inSight = 'so new versions are staged inside it, where the app server may see them';
  if (place === state) yield ok('stateDir is on the same mount as dir');
  else if (place === undefined)
    yield note(
      `${dir} is a mount point, ${inSight}`,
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
      `${mounts[0]} in the content directory is a mount point, so its deployment cannot be swapped, and versions mix while it is updated`,
      'mount it elsewhere, or set "apply: in-place" to accept that',
    );
  }
  yield checkExchange(config, place);
}
