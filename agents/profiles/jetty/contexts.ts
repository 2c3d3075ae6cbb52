import { readdirSync } from 'node:fs';
import { deploymentOf, isAtOrBelow } from '../../../src/repository/path.js';
import { attempt, isSameFile } from '../java-processes.js';
import { look } from '../profile.js';
import { isDescriptor, isSidecar, isWar, SKIPPED, stemOf, usualPathOf } from './apps.js';
import { settingsOf, UNKNOWN } from './descriptors.js';
import { eventOf } from './log-events.js';

// What one app in the directory has to do with another: they share a context path, or one loads the other's files.

const MOST_ENTRIES = 10_000;

export interface Context {
  /** The entry that Jetty goes by. */
  readonly name: string;
  /** Its virtual hosts and context path. */
  readonly address: string;
}

interface Flaw {
  readonly message: string;
  readonly cure: string;
}

const namesIn = (directory: string) =>
  (attempt(() => readdirSync(directory)) ?? []).filter((name) => !SKIPPED.test(name)).slice(0, MOST_ENTRIES);

/** Where each app answers: as these lines of the log last said, or else as its files do. */
export function contextsIn(directory: string, lines: readonly string[]): Context[] {
  const logged = new Map<string, string>();
  for (const event of lines.map(eventOf))
    if (event?.type === 'started' && event.source !== undefined && event.contextPath !== undefined)
      logged.set(event.source, `${event.hosts}${event.contextPath}`);
  const names = namesIn(directory);
  const folders = names.filter((name) => !/\.d$|^lost\+found$/.test(name) && look(directory, `${name}/`));
  const apps = new Map<string, string>([
    ...folders.map((name) => [name, name] as const),
    ...[...names.filter(isWar), ...names.filter(isDescriptor)].map((name) => [stemOf(name), name] as const),
  ]);
  // The log names a WAR, which may be that of several contexts.
  const shared = new Set(foreignSourcesIn(directory).map(({ path }) => path));
  return [...apps].flatMap(([stem, name]) => {
    const settings = settingsOf(directory, [name, `${stem}.properties`].filter(isSidecar));
    const [seen] = [`${stem}.war`, `${stem}.WAR`, stem].flatMap((source) =>
      shared.has(source) || !look(directory, source) ? [] : (logged.get(source) ?? []),
    );
    const set = settings.contextPath ?? (isDescriptor(name) ? undefined : usualPathOf(name));
    const address = seen ?? (settings.hasVirtualHosts ? undefined : set);
    return address === undefined ? [] : { name, address };
  });
}

/** Jetty starts both without a word, and which of them answers depends on the order of their starts. */
export function clashOf(contexts: readonly Context[], name: string): Flaw | undefined {
  const address = contexts.find((each) => each.name === name)?.address;
  const other = contexts.find((each) => each.name !== name && each.address === address);
  return (
    other && {
      message: `${name} and ${other.name} both have the context path ${other.address}, and Jetty serves only one of them`,
      cure: 'undeploy one, or give it another context path',
    }
  );
}

/** The path in the directory that a descriptor means by this. After a property, only its end is known. */
function pathOf(directory: string, source: string, exists: (path: string) => boolean): string | undefined {
  const names = (source.split(UNKNOWN).at(-1) ?? '').split('/');
  const isExact = source.startsWith('/') && !source.includes(UNKNOWN);
  const at = names.findIndex((name, index) =>
    isExact
      ? isSameFile(names.slice(0, index).join('/'), directory)
      : !/^\.{0,2}$/.test(name) && exists(names.slice(index).join('/')),
  );
  return at < 0 ? undefined : names.slice(at).join('/');
}

/** What descriptors load from the entries of another name. Jetty reloads an app only for those of its own. */
export function foreignSourcesIn(
  directory: string,
  exists = (path: string) => look(directory, path) !== undefined,
): (Flaw & { readonly descriptor: string; readonly path: string })[] {
  return namesIn(directory)
    .filter(isSidecar)
    .flatMap((descriptor) =>
      settingsOf(directory, [descriptor]).sources.flatMap((source) => {
        const path = pathOf(directory, source, exists);
        if (path === undefined || stemOf(deploymentOf(path)) === stemOf(descriptor)) return [];
        const rename = isWar(path) ? `name the WAR ${stemOf(descriptor)}.war, ` : '';
        return {
          descriptor,
          path,
          message: `${descriptor} loads ${path}, and Jetty does not reload it when only that changes`,
          cure: `${rename}change ${descriptor} in the same release, or restart Jetty in hooks.afterApply`,
        };
      }),
    );
}

/** By deployment, why a context goes on with the old version of these paths. */
export function staleUsersOf(
  directory: string,
  paths: readonly string[],
  jettyStartedAtMs: number,
): Map<string, string> {
  const changed = new Set(paths);
  const timeOf = (path: string) => (look(directory, path) ?? look(directory, '.'))?.ctimeMs ?? 0;
  const exists = (path: string) => changed.has(path) || look(directory, path) !== undefined;
  const stale = foreignSourcesIn(directory, exists).filter(({ descriptor, path: source }) => {
    // A directory's other files are served as they are.
    const isLoaded = (path: string) =>
      path === source ||
      isAtOrBelow(path, `${source}/WEB-INF`) ||
      (isAtOrBelow(path, source) && /\.(?:jar|class)$/.test(path));
    const isReloaded = [descriptor, `${stemOf(descriptor)}.war`].some((name) => changed.has(name));
    return !isReloaded && paths.some((path) => isLoaded(path) && timeOf(path) > jettyStartedAtMs);
  });
  return new Map(stale.map(({ path, message, cure }) => [deploymentOf(path), `${message}; ${cure}`]));
}
