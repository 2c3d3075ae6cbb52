import { realpathSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { deploymentOf } from '../../../src/repository/path.js';
import { attempt } from '../java-processes.js';
import { contextOf, unpackedName } from './names.js';
import {
  contextsIn,
  isSameDirectory,
  readXml,
  serverXmlIn,
  type Attributes,
  type Host,
} from './server-xml.js';

/** As much of an installation as says where its settings are. */
export interface Home {
  readonly base: string;
  readonly host: Host | null | undefined;
}

export interface Setting {
  readonly value: string;
  readonly file: string;
}

const SERVLET = /<servlet[\s>].*?<\/servlet>/gs;
const PARAMETER = /<param-name>\s*([^<\s]*)\s*<\/param-name>\s*<param-value>([^<]*)</g;
const [DEFAULT_CACHE_MS, DEFAULT_PAGE_TEST_SECONDS] = [5_000, 4];

export const stemOf = (name: string): string => unpackedName(name) ?? name;

export const descriptorsOf = ({ base, host }: Home): string =>
  resolve(base, host?.xmlBase ?? 'conf/Catalina/localhost');

/** A `Context` of server.xml, which Tomcat loads at its start and never scans. */
export interface FixedContext {
  /** The name that Tomcat unpacks and compiles it under. */
  readonly stem: string;
  /** The deployment that it serves, without `.war`; undefined if its files lie elsewhere. */
  readonly source: string | undefined;
  readonly attributes: Attributes;
  /** For messages. */
  readonly label: string;
}

function deploymentAt(directory: string, docBase: string): string | undefined {
  const real = (path: string) => attempt(() => realpathSync(path)) ?? path;
  const path = resolve(directory, docBase);
  const inside = [
    relative(directory, path),
    relative(real(directory), path),
    relative(real(directory), real(path)),
  ]
    .map(deploymentOf)
    .find((name) => name !== '..');
  return inside ? stemOf(inside) : undefined;
}

export function fixedContexts({ base, host }: Home, directory: string): FixedContext[] {
  return (host?.contexts ?? []).map((attributes) => {
    const { path = '', webappVersion, docBase } = attributes;
    const stem =
      (path.replace(/^\/|\/$/g, '').replaceAll('/', '#') || 'ROOT') +
      (webappVersion ? `##${webappVersion}` : '');
    const label = `<Context path="${path}"${docBase === undefined ? '' : ` docBase="${docBase}"`}> in ${serverXmlIn(base)}`;
    return { stem, source: deploymentAt(directory, docBase ?? stem), attributes, label };
  });
}

/** The cure for a fixed context that serves a deployment. */
export const unfix = ({ stem }: FixedContext): string =>
  `take that Context out and name the app ${stem}, or restart Tomcat in hooks.afterApply`;

/** How Tomcat is set to serve one app. Of several files, the one nearest to the app wins. */
export class AppSettings {
  readonly #context = new Map<string, Setting>();
  readonly #jasper = new Map<string, Setting>();
  /** The contexts of server.xml that serve it. */
  readonly fixed: readonly FixedContext[];
  /** What gives its URL path to files that lie elsewhere. */
  readonly hiddenBy: string | undefined;
  /** The descriptor that Tomcat reads in place of the app's `META-INF/context.xml`. */
  readonly descriptor: string | undefined;
  readonly #packaged: string;

  constructor(
    private readonly home: Home,
    directory: string,
    readonly name: string,
  ) {
    const stem = stemOf(name);
    const [conf, hostConf, app] = [join(home.base, 'conf'), descriptorsOf(home), join(directory, stem)];
    const descriptor = join(hostConf, `${stem}.xml`);
    const all = fixedContexts(home, directory);
    this.fixed = all.filter(({ source }) => source === stem);

    const note = (attributes: Attributes | undefined, file: string) => {
      for (const [key, value = ''] of Object.entries(attributes ?? {}))
        this.#context.set(key, { value, file });
    };
    this.descriptor = readXml(descriptor) === undefined ? undefined : descriptor;
    this.#packaged = join(app, 'META-INF/context.xml');
    const own = this.descriptor ?? this.#packaged;
    for (const file of [join(conf, 'context.xml'), join(hostConf, 'context.xml.default'), own])
      note(contextsIn(readXml(file) ?? '')[0], file);
    const docBase = this.#context.get('docBase');
    const isExternal =
      docBase?.file === descriptor &&
      (docBase.value.startsWith('/') || docBase.value.startsWith('..')) &&
      !isSameDirectory(resolve(directory, docBase.value), app) &&
      deploymentAt(directory, docBase.value) === undefined;
    const rival = this.fixed.length > 0 ? undefined : all.find((each) => each.stem === stem);
    this.hiddenBy = rival?.label ?? (isExternal ? `the docBase in ${descriptor}` : undefined);
    for (const { attributes } of this.fixed) note(attributes, serverXmlIn(home.base));

    const webXmls = [join(conf, 'web.xml'), join(hostConf, 'web.xml.default')];
    for (const file of [...webXmls, join(app, 'WEB-INF/tomcat-web.xml'), join(app, 'WEB-INF/web.xml')])
      for (const [servlet] of readXml(file)?.matchAll(SERVLET) ?? [])
        if (servlet.includes('org.apache.jasper.servlet.JspServlet'))
          for (const [, key = '', value = ''] of servlet.matchAll(PARAMETER))
            this.#jasper.set(key, { value: value.trim(), file });
  }

  /** The file that has Jasper keep a page once it is loaded. */
  get pagesFrozenBy(): string | undefined {
    const setting = this.#jasper.get('development');
    return setting?.value.toLowerCase() === 'false' ? setting.file : undefined;
  }

  /** The file that has Tomcat serve a copy, which it makes when the app starts. */
  get copiedBy(): string | undefined {
    const setting = this.#context.get('antiResourceLocking');
    return setting?.value.toLowerCase() === 'true' ? setting.file : undefined;
  }

  get cacheMs(): number {
    if (this.#context.get('cachingAllowed')?.value.toLowerCase() === 'false') return 0;
    return numberIn(this.#context.get('cacheTtl')) ?? DEFAULT_CACHE_MS;
  }

  /** How long Jasper goes without looking at a page. */
  get pageTestMs(): number {
    return (numberIn(this.#jasper.get('modificationTestInterval')) ?? DEFAULT_PAGE_TEST_SECONDS) * 1000;
  }

  /** Where the pages of the context of this name are compiled to. */
  compiledPagesOf(stem: string): string {
    const { base, host } = this.home;
    const own = (this.#jasper.get('scratchdir') ?? this.#context.get('workDir'))?.value;
    const usual = join(host?.workDir ?? 'work/Catalina/localhost', stem);
    return resolve(base, own ?? usual, 'org/apache/jsp');
  }

  /** With `copyXML` the descriptor is meant to be a copy, which Tomcat makes only once. */
  get whyOldDescriptor(): string | undefined {
    const { descriptor, name } = this;
    const isCopy =
      this.home.host?.copyXml === true || this.#context.get('copyXML')?.value.toLowerCase() === 'true';
    const packaged = isCopy ? readXml(this.#packaged) : undefined;
    if (descriptor === undefined || packaged === undefined || packaged === readXml(descriptor))
      return undefined;
    return `Tomcat reads ${descriptor}, which differs from META-INF/context.xml of ${name}, as copyXML copies it only once; copy the new one there, or take copyXML out`;
  }

  get whyHidden(): string | undefined {
    const { name, hiddenBy } = this;
    return (
      hiddenBy &&
      `Tomcat serves ${contextOf(name).path || '/'} from other files than ${name}, because of ${hiddenBy}; take that out`
    );
  }

  /** Why a changed file of a running directory is not served within `patienceMs`, and the cure. */
  whyStale(isPage: boolean, patienceMs: number): string | undefined {
    const { name, copiedBy, pagesFrozenBy } = this;
    const reload = 'or change WEB-INF/web.xml with each release, or restart Tomcat in hooks.afterApply';
    if (copiedBy)
      return `Tomcat serves a copy of ${name} until it reloads it; take antiResourceLocking out of ${copiedBy}, ${reload}`;
    if (isPage && pagesFrozenBy)
      return `Tomcat keeps the JSPs of ${name} that it has loaded; set development to true in ${pagesFrozenBy}, ${reload}`;
    const delayMs = this.delayMs(isPage);
    if (delayMs <= patienceMs) return undefined;
    const key = isPage && this.pageTestMs > this.cacheMs ? 'modificationTestInterval' : 'cacheTtl';
    const file = (this.#jasper.get(key) ?? this.#context.get(key))?.file ?? '';
    return `Tomcat may serve the old files of ${name} for ${Math.ceil(delayMs / 1000)} s; lower ${key} in ${file}, or raise healthCheck.timeout above that`;
  }

  delayMs(isPage: boolean): number {
    return this.cacheMs + (isPage ? this.pageTestMs : 0);
  }
}

function numberIn(setting: Setting | undefined): number | undefined {
  return setting && /^\d+$/.test(setting.value) ? Number(setting.value) : undefined;
}
