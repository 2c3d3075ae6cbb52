import { readFileSync, realpathSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';

export const MOST_SETTINGS_BYTES = 1024 * 1024;
const TAG = /<(Engine|Host)\s((?:[^>"']|"[^"]*"|'[^']*')*)>/g;
const CONTEXT_TAG = /<(Context|Resources)(\s(?:[^>"']|"[^"]*"|'[^']*')*)?\/?>/g;
const ATTRIBUTE = /(?<![\w:.-])([\w:.-]+)\s*=\s*(?:"([^"]*)"|'([^']*)')/g;

export type Attributes = Readonly<Partial<Record<string, string>>>;

/** The `Host` element that deploys from a directory. A setting is undefined if a property in it cannot be resolved. */
export interface Host {
  readonly name: string;
  readonly autoDeploy: boolean | undefined;
  readonly deployOnStartup: boolean | undefined;
  readonly undeployOldVersions: boolean | undefined;
  readonly copyXml: boolean | undefined;
  readonly deployIgnore: string | undefined;
  /** Zero or less for never. */
  readonly scanSeconds: number;
  /** Where its descriptors are, and its apps' work directories. Both may be relative to CATALINA_BASE. */
  readonly xmlBase: string;
  readonly workDir: string;
  readonly contexts: readonly Attributes[];
}

/** Undefined unless it is a small file that the agent's user may read. */
export function readSettings(path: string): string | undefined {
  try {
    const stats = statSync(path);
    return stats.isFile() && stats.size <= MOST_SETTINGS_BYTES ? readFileSync(path, 'utf8') : undefined;
  } catch {
    return undefined;
  }
}

/** Without its comments. */
export const readXml = (path: string): string | undefined =>
  readSettings(path)?.replace(/<!--.*?(?:-->|$)/gs, '');

const attributesIn = (tag: string, expand: (text: string) => string) =>
  Array.from(
    tag.matchAll(ATTRIBUTE),
    ([, key = '', double, single]) => [key, expand(double ?? single ?? '')] as const,
  );

/** The attributes of each `Context`, together with those of its `Resources`. */
export function contextsIn(xml: string, expand = (text: string) => text): Attributes[] {
  const contexts: (readonly [string, string])[][] = [];
  for (const [, element, inside = ''] of xml.matchAll(CONTEXT_TAG)) {
    if (element === 'Context') contexts.push([]);
    contexts.at(-1)?.push(...attributesIn(inside, expand));
  }
  return contexts.map((entries) => Object.fromEntries(entries));
}

export function isSameDirectory(a: string, b: string): boolean {
  try {
    return resolve(a) === resolve(b) || realpathSync(a) === realpathSync(b);
  } catch {
    return false;
  }
}

export const serverXmlIn = (base: string): string => join(base, 'conf', 'server.xml');

/** The keys and values of a Java properties file, as far as they stand on one line. */
export function propertiesIn(path: string): Map<string, string> {
  const lines = readSettings(path)?.matchAll(/^[ \t]*([^#!\s=]+)[ \t]*=(.*)$/gm) ?? [];
  return new Map(Array.from(lines, ([, key = '', value = '']) => [key, value.trim()]));
}

/** Null if none of its hosts deploys from `directory`; undefined if the file cannot be read. */
export function hostIn(
  base: string,
  directory: string,
  given: ReadonlyMap<string, string> = new Map(),
): Host | null | undefined {
  const xml = readXml(serverXmlIn(base));
  if (xml === undefined) return undefined;
  const properties = new Map([
    ['catalina.home', base],
    ...given,
    ...propertiesIn(join(base, 'conf', 'catalina.properties')),
    ['catalina.base', base],
  ]);
  const expand = (text: string) =>
    text.replace(
      /\$\{([^}]*?)(?::-([^}]*))?\}/g,
      (whole, key: string, otherwise?: string) => properties.get(key) ?? otherwise ?? whole,
    );
  let engine = new Map<string, string>();
  for (const { 1: element, 2: inside = '', index } of xml.matchAll(TAG)) {
    const own = new Map(attributesIn(inside, expand));
    if (element === 'Engine') engine = own;
    else if (isSameDirectory(resolve(base, own.get('appBase') ?? 'webapps'), directory)) {
      const flag = (key: string, otherwise: boolean) => {
        const value = own.get(key) ?? String(otherwise);
        return value.includes('${') ? undefined : value.toLowerCase() === 'true';
      };
      const delayOf = (attributes: Map<string, string>, otherwise: number) => {
        const seconds = parseInt(attributes.get('backgroundProcessorDelay') ?? '', 10);
        return Number.isNaN(seconds) ? otherwise : seconds;
      };
      const folder = `${engine.get('name') ?? 'Catalina'}/${own.get('name')?.toLowerCase() ?? 'localhost'}`;
      const body = inside.endsWith('/') ? '' : xml.slice(index, xml.indexOf('</Host', index));
      return {
        xmlBase: own.get('xmlBase') ?? `conf/${folder}`,
        workDir: own.get('workDir') ?? `work/${folder}`,
        contexts: contextsIn(body, expand),
        name: own.get('name') ?? '',
        autoDeploy: flag('autoDeploy', true),
        deployOnStartup: flag('deployOnStartup', true),
        undeployOldVersions: flag('undeployOldVersions', false),
        copyXml: flag('copyXML', false),
        deployIgnore: own.get('deployIgnore'),
        scanSeconds: delayOf(own, -1) > 0 ? delayOf(own, -1) : delayOf(engine, 10),
      };
    }
  }
  return null;
}

export const scans = (host: Host | null | undefined): boolean =>
  !host || (host.autoDeploy !== false && host.scanSeconds > 0);
