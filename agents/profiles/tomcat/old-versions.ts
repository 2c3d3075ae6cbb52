import { readdirSync } from 'node:fs';
import { look } from '../profile.js';
import type { LogFollower } from '../log-follower.js';
import type { TomcatFinder } from './installation.js';
import { DeploymentLog } from './log-events.js';
import { supersedes, unpackedName } from './names.js';
import type { UnpackedDirectories } from './unpacked.js';
import { appsIn, trackerOf } from './webapps.js';

const MOST_DIRECTORIES = 2_000;
const DELETING_MS = 2_000;

export interface OldVersionParts {
  readonly directory: string;
  readonly finder: TomcatFinder;
  readonly log: LogFollower;
  readonly unpacked: UnpackedDirectories;
}

/** Whether Tomcat has deleted the directory, or is at it. */
function isGoing(directory: string, unpacked: string): boolean {
  const tracker = trackerOf(directory, unpacked);
  if (!tracker) return true;
  const sinceMs = Math.max(tracker.ctimeMs, Date.now() - DELETING_MS);
  const queue = [unpacked];
  try {
    for (const path of queue) {
      if ((look(directory, path)?.ctimeMs ?? Infinity) > sinceMs) return true;
      for (const entry of readdirSync(`${directory}/${path}`, { withFileTypes: true }))
        if (entry.isDirectory() && queue.length < MOST_DIRECTORIES) queue.push(`${path}/${entry.name}`);
    }
  } catch {
    return !trackerOf(directory, unpacked);
  }
  return false;
}

/** Whether it is Tomcat's `undeployOldVersions` that has removed a deployment, and not an operator. */
export function isCleanedUp(parts: OldVersionParts, name: string, placedAtMs: number): boolean {
  const { directory, finder, log, unpacked } = parts;
  const { host } = finder.find();
  const hasSuccessor = appsIn(directory).some((app) => supersedes(app, name));
  // The successor may have been rolled back since, which the log would tell.
  if (!hasSuccessor && host?.undeployOldVersions !== true) return false;
  const said = new DeploymentLog(directory, name);
  for (const line of log.tail(placedAtMs)) said.hear(line);
  if (said.phase !== undefined) return said.phase === 'retired';
  if (!hasSuccessor || host?.undeployOldVersions === false) return false;
  // Tomcat deletes the directory right after the WAR. For an operator's removal it does so only at its next scan.
  const own = unpackedName(name);
  if (own !== undefined && unpacked.wasSeen(own)) return isGoing(directory, own);
  return host?.undeployOldVersions === true;
}
