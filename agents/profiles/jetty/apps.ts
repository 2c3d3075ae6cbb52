import { realpathSync } from 'node:fs';
import { basename } from 'node:path';
import { byDeployment, isAtOrBelow } from '../../../src/repository/path.js';
import { attempt } from '../java-processes.js';
import { look } from '../profile.js';
import { settingsOf } from './descriptors.js';

// Jetty makes one app of the entries that share a name: `shop.xml`, `shop.war`, `shop/`, `shop.properties`.

const SUFFIX = /\.(?:xml|war|jar|properties|d)$/i;
export const SKIPPED = /^(?:\.|cvs(?:root)?$)/i;

export const stemOf = (name: string): string => name.replace(SUFFIX, '');
export const isSidecar = (name: string): boolean => /\.(?:xml|properties)$/i.test(name);
export const isDescriptor = (name: string): boolean => /\.xml$/i.test(name);
export const isWar = (name: string): boolean => /\.war$/i.test(name);

export interface App {
  /** Its entries that have changed in a way that Jetty must load. */
  readonly changed: readonly string[];
  /** Those that are there, the one that Jetty goes by first. None if it has been removed. */
  readonly present: readonly string[];
  /** The last names of the paths by which Jetty's log knows it. */
  readonly sources: readonly string[];
  /** As its descriptor or its properties set it. */
  readonly contextPath: string | undefined;
}

/** The context path of a WAR or directory for which nothing sets one. */
export const usualPathOf = (name: string): string => `/${stemOf(name).replace(/^root$/i, '')}`;

/** Jetty serves a directory's other files as they are. */
export const isLoaded = (name: string, paths: readonly string[]): boolean =>
  name.endsWith('.d') || paths.some((path) => path === name || isAtOrBelow(path, `${name}/WEB-INF`));

/** The apps that Jetty has to load or unload for these paths. Before 12.1 it reads only descriptors, WARs and directories. */
export function appsOf(
  directory: string,
  paths: readonly string[],
  { watchesAll, owns }: { readonly watchesAll: boolean; readonly owns: (name: string) => boolean },
): App[] {
  // The slash has a symlink followed.
  const isDirectory = (name: string) => look(directory, `${name}/`) !== undefined && !owns(name);
  const changes = new Map<string, string[]>();
  for (const [name, below] of byDeployment(paths, (path) => path)) {
    if (SKIPPED.test(name) || !isLoaded(name, below)) continue;
    if (!watchesAll && /\.(?:jar|properties|d)$/i.test(name)) continue;
    const isGone = !look(directory, name);
    // Nothing says what an entry was that is gone, but for the paths that it held.
    if (!SUFFIX.test(name) && !(isGone ? below.length > 1 : isDirectory(name))) continue;
    const stem = isDirectory(name) && !name.endsWith('.d') ? name : stemOf(name);
    changes.set(stem, [...(changes.get(stem) ?? []), name]);
  }
  return [...changes].flatMap(([stem, changed]) => {
    const files = ['xml', 'XML', 'war', 'WAR', ...(watchesAll ? ['jar'] : [])].map(
      (suffix) => `${stem}.${suffix}`,
    );
    const present = [...files.filter((name) => look(directory, name)), ...(isDirectory(stem) ? [stem] : [])];
    if (present.length === 0 && changed.every((name) => /\.(?:properties|d)$/i.test(name))) return [];
    const targets = present.flatMap(
      (name) => attempt(() => basename(realpathSync(`${directory}/${name}`))) ?? [],
    );
    const { contextPath } = settingsOf(directory, [...present.filter(isDescriptor), `${stem}.properties`]);
    return { changed, present, sources: [...new Set([...changed, ...present, ...targets])], contextPath };
  });
}
