import { readFileSync, realpathSync } from 'node:fs';
import { basename, dirname, relative, resolve } from 'node:path';
import { PathTracer, statOf, type View } from './paths.js';

const MOST_CONFIG_BYTES = 64 * 1024 * 1024;

const TOKEN = /#[^\n]*|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[;{}]|(?:\$\{|\\.|[^\s;{\\])+/gs;
/** These name what is opened for each request, or written, or no file at all. */
const NOT_LOADED =
  /^(?:root|alias|index|try_files|location|if|return|rewrite|set|error_page|pid|lock_file|server_name|add_header|auth_basic_user_file)$|_(?:log|path|param|index|pass|store|header)$/;
const LOADED =
  /^(?:load_module|js_import|js_include|perl_require|xslt_stylesheet)$|_(?:certificate|certificate_key|crl|dhparam|ticket_key|file)$/;
const WRITTEN = /^(?:pid|lock_file|(?:access|error)_log)$|_(?:cache|temp)_path$/;
const NO_FILE = /^(?:off|stderr)$|^(?:syslog|memory):/;
const DEFAULT_VALID_MS = 60_000;
const UNIT_SECONDS: Partial<Record<string, number>> = {
  m: 60,
  h: 3_600,
  d: 86_400,
  w: 604_800,
  M: 2_592_000,
  y: 31_536_000,
};
const MODULE_PATHS = /^(?:js_path|perl_modules|lua_package_c?path)$/;

/** A part of a config file that names other files. */
export interface Reference {
  readonly start: number;
  readonly end: number;
  /** An `include` spans the whole directive, and any other only its argument. */
  readonly includes: boolean;
  readonly files: readonly string[];
}

export interface ConfigFile {
  /** Its bytes, one a character. */
  readonly text: string;
  readonly references: Reference[];
}

/** A block, as far as `open_file_cache` goes. */
interface Scope {
  readonly parent?: Scope;
  caches?: boolean;
  validMs?: number;
}

const inherited = <Key extends keyof Scope>(scope: Scope | undefined, key: Key): Scope[Key] | undefined =>
  scope && (scope[key] ?? inherited(scope.parent, key));

const timeMsOf = (text: string) =>
  Array.from(text.matchAll(/(\d+)([a-zM]?)/g)).reduce(
    (sum, [, count, unit = '']) => sum + Number(count) * (UNIT_SECONDS[unit] ?? 1) * 1000,
    0,
  );

interface Word {
  readonly value: string;
  readonly start: number;
  readonly end: number;
}

/** It takes what nginx would refuse too, as a broken config must still be known for config. */
function* directivesIn(text: string): Generator<{ words: Word[]; end: number; isBlock: boolean }> {
  let words: Word[] = [];
  for (const { 0: token, index: start } of text.matchAll(TOKEN)) {
    const end = start + token.length;
    if (token === ';' || token === '{' || token === '}') {
      yield { words, end, isBlock: token !== ';' };
      words = [];
    } else if (!token.startsWith('#')) {
      const plain = token.replace(/^(["'])(.*)\1$/s, '$2').replace(/\\(["'\\])/g, '$1');
      words.push({ value: Buffer.from(plain, 'latin1').toString(), start, end });
    }
  }
}

/** All that nginx reads when it loads a config: includes, certificates, modules and the like. */
export class NginxConfig {
  /** By their real paths. The main one is first. */
  readonly files = new Map<string, ConfigFile>();
  /** Each `root` and `alias`. */
  readonly served: string[] = [];
  readonly tracer: PathTracer;
  readonly #written: { readonly directive: string; readonly path: string }[] = [];
  readonly #cacheScopes = new Set<Scope>();
  #bytes = 0;

  constructor(
    readonly main: string,
    private readonly view: View = (path) => path,
  ) {
    this.tracer = new PathTracer(view);
    for (const file of this.tracer.follow(main)) this.#read(file, {});
  }

  /** The longest that a worker goes on serving a file that has been replaced; undefined with no `open_file_cache`. */
  get openFileMs(): number | undefined {
    const times = [...this.#cacheScopes]
      .filter((scope) => inherited(scope, 'caches'))
      .map((scope) => inherited(scope, 'validMs') ?? DEFAULT_VALID_MS);
    return times.length === 0 ? undefined : Math.max(...times);
  }

  /** Whether a `root` or an `alias` lies in this directory or above it. `prefix` is what relative ones start from. */
  serves(real: string, prefix: string): boolean {
    return this.served.some((path) => {
      const tracer = new PathTracer();
      const roots = tracer.follow(resolve(prefix, path.replace(/[^/]*\$.*/, '')));
      return roots.some((root) => real.startsWith(`${root}/`)) || tracer.reaches(real);
    });
  }

  /** The logs, caches and the like that nginx writes below a directory, by their paths in it. */
  writtenIn(directory: string, prefix: string): { directive: string; path: string }[] {
    const real = (path: string): string => {
      try {
        return realpathSync(path);
      } catch {
        return path === '/' ? path : resolve(real(dirname(path)), basename(path));
      }
    };
    return this.#written.flatMap(({ directive, path: given }) => {
      const path = relative(real(resolve(directory)), real(resolve(prefix, given)));
      return path === '' || `${path}/`.startsWith('../') ? [] : { directive, path };
    });
  }

  /** Whether every config file could be read. */
  isWhole = true;

  #textOf(file: string): string | undefined {
    const stats = statOf(this.view(file));
    try {
      if (stats?.isFile() && (this.#bytes += stats.size) <= MOST_CONFIG_BYTES)
        return readFileSync(this.view(file), 'latin1');
    } catch {
      // The agent's user may not read it.
    }
    this.isWhole = false;
    return undefined;
  }

  #absolute(path: string): string {
    return path.startsWith('/') ? path : `${dirname(this.main)}/${path}`;
  }

  #read(file: string, outermost: Scope): void {
    const text = this.files.has(file) ? undefined : this.#textOf(file);
    if (text === undefined) return;
    const references: Reference[] = [];
    this.files.set(file, { text, references });
    let scope = outermost;
    for (const { words, end, isBlock } of directivesIn(text)) {
      const [name, ...rest] = words;
      const [argument] = rest;
      if (isBlock) scope = text[end - 1] === '{' ? { parent: scope } : (scope.parent ?? scope);
      if (!name || !argument || isBlock) continue;
      if (name.value === 'open_file_cache') scope.caches = argument.value !== 'off';
      if (name.value === 'open_file_cache_valid') scope.validMs = timeMsOf(argument.value);
      if (name.value.startsWith('open_file_cache')) this.#cacheScopes.add(scope);
      if (WRITTEN.test(name.value) && !NO_FILE.test(argument.value))
        this.#written.push({ directive: name.value, path: argument.value });
      if (name.value === 'root' || name.value === 'alias') this.served.push(argument.value);
      if (name.value === 'include' && rest.length === 1) {
        const files = this.tracer.follow(this.#absolute(argument.value), { globs: true });
        references.push({ start: name.start, end, includes: true, files });
        for (const each of files) this.#read(each, scope);
      } else if (MODULE_PATHS.test(name.value)) {
        for (const path of argument.value.split(';').filter(Boolean))
          this.tracer.followTree(this.#absolute(path.replace(/[^/]*\?.*/, '')));
      } else if (!NOT_LOADED.test(name.value))
        for (const word of rest) references.push(...this.#fileIn(name.value, word));
    }
  }

  /** A directive of an unknown module is taken to load a file if it names one that is there. */
  #fileIn(directive: string, { value, start, end }: Word): Reference[] {
    const path = this.#absolute(value);
    if (value.includes('$') || value.includes('\0')) return [];
    const isFile = () =>
      new PathTracer(this.view).follow(path).some((each) => statOf(this.view(each))?.isFile());
    const loads = LOADED.test(directive) || (/[./]/.test(value) && /^[a-z]\w+$/.test(directive) && isFile());
    return loads ? [{ start, end, includes: false, files: this.tracer.follow(path) }] : [];
  }
}
