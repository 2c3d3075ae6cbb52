import { readFileSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { attempt, isSameFile, javaProcesses, type JavaProcess } from '../java-processes.js';

const DEFAULT_INTERVAL_MS = 5_000;

/** What a WildFly's configuration says of the content directory. */
export interface ScannerSettings {
  readonly file: string;
  /** Undefined if no WildFly is seen to run with it. */
  readonly process: JavaProcess | undefined;
  readonly logDirectory: string;
  readonly intervalMs: number;
  /** Null if it scans again and again. */
  readonly off: { readonly cause: string; readonly cure: string } | null;
}

/** The attributes of each element of this name, with their `${NAME:DEFAULT}` resolved. */
function elementsOf(xml: string, element: string, properties: ReadonlyMap<string, string>) {
  const resolved = (value: string) =>
    value.replace(
      /\$\{([^:}]*)(?::([^}]*))?\}/g,
      (whole, name: string, fallback?: string) => properties.get(name) ?? fallback ?? whole,
    );
  return Array.from(xml.matchAll(new RegExp(`<${element}\\s([^>]*)>`, 'g')), ([, attributes = '']) => {
    const pairs = attributes.matchAll(/([\w-]+)\s*=\s*(["'])(.*?)\2/gs);
    return new Map(Array.from(pairs, ([, name, , value = '']) => [name, resolved(value)]));
  });
}

function configNameIn(args: readonly string[]): string {
  const line = args.slice(args.indexOf('org.jboss.as.standalone')).join('\0');
  return /\0(?:-c|--(?:read-only-)?server-config)[=\0]([^\0]+)/.exec(line)?.[1] ?? 'standalone.xml';
}

/** Undefined if that WildFly has nothing to do with the directory. */
function settingsOf(directory: string, process: JavaProcess | undefined): ScannerSettings | undefined {
  const { reach = (path: string) => path, args = [] } = process ?? {};
  const properties = new Map(process?.properties);
  const home = properties.get('jboss.home.dir');
  const base = properties.get('jboss.server.base.dir') ?? (home ? `${home}/standalone` : dirname(directory));
  properties.set('jboss.server.base.dir', base);
  const configuration = properties.get('jboss.server.config.dir') ?? `${base}/configuration`;
  const file = reach(resolve(reach(configuration), configNameIn(args)));
  const xml = attempt(() => readFileSync(file, 'utf8'))?.replace(/<!--.*?-->/gs, '');
  if (xml === undefined) return undefined;
  for (const property of elementsOf(
    /<system-properties>.*?<\/sys/s.exec(xml)?.[0] ?? '',
    'property',
    properties,
  ))
    properties.set(property.get('name') ?? '', property.get('value') ?? '');
  const pathOf = (element: Map<string | undefined, string>) => {
    const above = properties.get(element.get('relative-to') ?? '');
    return `${above === undefined ? '' : `${above}/`}${element.get('path') ?? ''}`;
  };
  for (const path of elementsOf(xml, 'path', properties))
    properties.set(path.get('name') ?? '', pathOf(path));

  const scanner = elementsOf(xml, 'deployment-scanner', properties).find((each) =>
    isSameFile(reach(pathOf(each)), directory),
  );
  if (!scanner && !isSameFile(reach(base), dirname(directory))) return undefined;
  const interval = Number(scanner?.get('scan-interval') ?? NaN);
  const intervalMs = Number.isNaN(interval) ? DEFAULT_INTERVAL_MS : interval;
  const logDirectory = reach(properties.get('jboss.server.log.dir') ?? `${base}/log`);
  const off = (cause: string, cure: string) => ({
    file,
    process,
    logDirectory,
    intervalMs,
    off: { cause, cure },
  });
  if (!scanner)
    return off(
      `WildFly has no scanner for ${directory}`,
      `add a deployment-scanner with that path to ${file}`,
    );
  if (scanner.get('scan-enabled')?.toLowerCase() === 'false')
    return off("WildFly's deployment scanner is switched off", `set scan-enabled="true" in ${file}`);
  if (intervalMs <= 0) return off('WildFly scans only when it starts', `set scan-interval="5000" in ${file}`);
  return { file, process, logDirectory, intervalMs, off: null };
}

/** Of the WildFly that runs for this directory, or else of the configuration that lies beside it. */
export function findScanner(
  directory: string,
  isTrusted: (process: JavaProcess) => boolean = () => true,
): ScannerSettings | undefined {
  const running = javaProcesses()
    .filter(({ args }) => args.includes('org.jboss.as.standalone'))
    .filter(isTrusted);
  return [...running, undefined].flatMap((process) => settingsOf(directory, process) ?? [])[0];
}
