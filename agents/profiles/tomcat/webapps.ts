import { readdirSync, statSync, type Stats } from 'node:fs';
import { look } from '../profile.js';
import { unpackedName } from './names.js';

/** What Tomcat would deploy of the directory: its WARs, and the directories that are not unpacked from one. */
export function appsIn(directory: string): string[] {
  try {
    const entries = readdirSync(directory, { withFileTypes: true });
    return entries.flatMap((entry) => {
      const { name } = entry;
      if (unpackedName(name) !== undefined) return name;
      const leadsToOne = () => statSync(`${directory}/${name}`, { throwIfNoEntry: false })?.isDirectory();
      const isDirectory = entry.isDirectory() || (entry.isSymbolicLink() && leadsToOne());
      return isDirectory && !isSkipped(name) && !isBesideWar(directory, name) ? name : [];
    });
  } catch {
    return [];
  }
}

export const isSkipped = (name: string): boolean => /^(?:(?:WEB|META)-INF|\.deploysync)$/i.test(name);

export const warsFor = (unpacked: string): string[] => [`${unpacked}.war`, `${unpacked}.WAR`];

export const isBesideWar = (directory: string, name: string): boolean =>
  warsFor(name).some((war) => look(directory, war)?.isDirectory() === false);

/** Tomcat makes this file when it has unpacked all else, and gives it the WAR's mtime. */
export const trackerOf = (directory: string, unpacked: string): Stats | undefined =>
  look(directory, `${unpacked}/META-INF/war-tracker`);

/** As Tomcat sees it, through a symlink. */
export function follow(directory: string, path: string): Stats | undefined {
  const stats = look(directory, path);
  try {
    return stats?.isSymbolicLink() ? statSync(`${directory}/${path}`) : stats;
  } catch {
    return undefined;
  }
}

/** Whether the directory beside a WAR was unpacked from this very version. */
export function isUnpacked(directory: string, name: string, unpacked = unpackedName(name) ?? name): boolean {
  const [war, tracker] = [follow(directory, name), trackerOf(directory, unpacked)];
  if (!war || !tracker) return false;
  // Java keeps an mtime to the millisecond, and old versions of it to the second.
  return (
    Math.abs(tracker.mtimeMs - war.mtimeMs) < 1 || tracker.mtimeMs === Math.floor(war.mtimeMs / 1000) * 1000
  );
}
