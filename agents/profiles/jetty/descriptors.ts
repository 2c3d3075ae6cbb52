import { closeSync, readSync } from 'node:fs';
import { Tree } from '../../../src/repository/disk/tree.js';
import { assignmentsIn } from '../java-processes.js';

const DESCRIPTOR_BYTES = 64 * 1024;
const LOADED = /^(?:war|resourceBase|baseResource\w*|extraClasspath|(?:override|defaults)?Descriptor)$/i;
/** Stands for what only Jetty can work out, such as a property. */
export const UNKNOWN = '\0';

/** What an app's `.xml` and `.properties` set. */
export interface Settings {
  readonly contextPath: string | undefined;
  readonly hasVirtualHosts: boolean;
  /** The paths that it loads from. */
  readonly sources: readonly string[];
}

function textOf(directory: string, name: string): string {
  const tree = new Tree(directory);
  let fd;
  try {
    const bytes = Buffer.alloc(DESCRIPTOR_BYTES);
    return bytes.toString('utf8', 0, readSync((fd = tree.openFile(name)), bytes));
  } catch {
    return '';
  } finally {
    if (fd !== undefined) closeSync(fd);
    tree.release();
  }
}

function pairsInXml(xml: string): (readonly [string, string])[] {
  const sets = xml
    .replace(/<!--.*?-->/gs, '')
    .matchAll(/<Set\s+name=["'](\w+)["'][^<>]*(?<!\/)>(.*?)<\/Set>/gs);
  return Array.from(sets, ([, name = '', body = '']) => [
    name,
    body
      .replace(/<[^<>]*\sdefault=(["'])([^<>]*?)\1[^<>]*>/g, `${UNKNOWN}/$2`)
      .replace(/\s*<\/[^<>]*>\s*/g, '')
      .replace(/\s*<[^<>]*>\s*/g, UNKNOWN)
      .trim(),
  ]);
}

function pairsInProperties(text: string): (readonly [string, string])[] {
  return Array.from(assignmentsIn(text.split('\n')), ([key, value]) => [
    /^jetty\.deploy\.(\w+)$/.exec(key)?.[1] ?? '',
    value.replace(/\$\{[^{}]*\}/g, UNKNOWN),
  ]);
}

/** The first of these files that sets the context path wins. */
export function settingsOf(directory: string, names: readonly string[]): Settings {
  const pairs = names.flatMap((name) =>
    (/\.xml$/i.test(name) ? pairsInXml : pairsInProperties)(textOf(directory, name)),
  );
  const valuesOf = (pattern: RegExp) => pairs.flatMap(([name, value]) => (pattern.test(name) ? value : []));
  const [contextPath] = valuesOf(/^contextPath$/i);
  return {
    contextPath: contextPath?.includes(UNKNOWN) ? undefined : contextPath?.replace(/(?<=.)\/$/, ''),
    hasVirtualHosts: valuesOf(/^virtualHosts$/i).length > 0,
    sources: valuesOf(LOADED)
      .flatMap((value) => value.split(/[,;]/))
      .map((path) => path.trim().replace(/^file:(?:\/\/)?|\/\*?$/g, '')),
  };
}
