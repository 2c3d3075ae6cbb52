import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { forSystem, Tree } from '../../src/repository/disk/tree.js';
import { isAbsence } from '../../src/base/errors.js';
import { ignoreRules } from '../../src/repository/ignore-rules.js';
import { childOf } from '../../src/repository/path.js';
import type { Config } from '../config/check-config.js';

export const MOST_ENTRIES = 1_000_000;

export interface ContentSurvey {
  directories: number;
  files: number;
  bytes: number;
  largestDeploymentBytes: number;
  /** Files that this user cannot read, and directories that it cannot list, or change and does not own. */
  readonly barred: string[];
  readonly mounts: string[];
}

/** The path itself, or else the directory in which it would be made. */
export function nearestExisting(path: string): string {
  return existsSync(path) ? path : nearestExisting(dirname(path));
}

function isBarred(path: string, mode: number): boolean {
  try {
    accessSync(forSystem(path), mode);
    return false;
  } catch (error) {
    return ['EACCES', 'EPERM'].includes((error as NodeJS.ErrnoException).code ?? '');
  }
}

/** Walks the content directory, without opening a file. It may be changing meanwhile. */
export function surveyContent({ dir, ignore }: Config): ContentSurvey {
  const survey: ContentSurvey = {
    directories: 1,
    files: 0,
    bytes: 0,
    largestDeploymentBytes: 0,
    barred: [],
    mounts: [],
  };
  if (!existsSync(dir)) return survey;
  const { R_OK, W_OK } = constants;
  const ignores = ignoreRules(ignore);
  const tree = new Tree(dir);
  const pending = [{ path: '', device: statSync(dir).dev, deployment: { bytes: 0 } }];
  for (let next; (next = pending.pop()) && survey.files + survey.directories < MOST_ENTRIES;) {
    try {
      for (const name of tree.list(next.path)) {
        const path = childOf(next.path, name);
        const stats = tree.stat(path);
        if (!stats) continue;
        const ignored = ignores(path, stats.isDirectory());
        // A node-local volume holds the deployment around it in place too.
        if (stats.isDirectory() && stats.dev !== next.device && !(ignored && next.path === ''))
          survey.mounts.push(path);
        if (ignored) continue;
        const deployment = next.path === '' ? { bytes: 0 } : next.deployment;
        if (stats.isDirectory()) {
          survey.directories += 1;
          if (stats.uid !== process.getuid?.() && isBarred(`${dir}/${path}`, W_OK)) survey.barred.push(path);
          else pending.push({ path, device: stats.dev, deployment });
        } else if (stats.isFile()) {
          survey.files += 1;
          survey.bytes += stats.size;
          deployment.bytes += stats.size;
          survey.largestDeploymentBytes = Math.max(survey.largestDeploymentBytes, deployment.bytes);
          if (isBarred(`${dir}/${path}`, R_OK)) survey.barred.push(path);
        }
      }
    } catch (error) {
      if (!isAbsence(error) && next.path !== '') survey.barred.push(next.path);
    }
  }
  tree.release();
  return survey;
}
