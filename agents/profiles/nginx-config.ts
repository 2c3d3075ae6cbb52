import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { PathTracer, statOf, type View } from './nginx-paths.js';

const MOST_CONFIG_BYTES = 64 * 1024 * 1024;

const TOKEN = /#[^\n]*|"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|[;{}]|(?:\$\{|\\.|[^\s;{\\])+/gs;
/** These name what is opened for each request, or written, or no file at all. */
const NOT_LOADED =
  /^(?:root|alias|index|try_files|location|if|return|rewrite|set|error_page|pid|lock_file|server_name|add_header|auth_basic_user_file)$|_(?:log|path|param|index|pass|store|header)$/;
const LOADED =
  /^(?:load_module|js_import|js_include|perl_require|xslt_stylesheet)$|_(?:certificate|certificate_key|crl|dhparam|ticket_key|file)$/;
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
  #bytes = 0;

  constructor(
    readonly main: string,
    private readonly view: View = (path) => path,
  ) {
    this.tracer = new PathTracer(view);
    for (const file of this.tracer.follow(main)) this.#read(file);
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

  #read(file: string): void {
    const text = this.files.has(file) ? undefined : this.#textOf(file);
    if (text === undefined) return;
    const references: Reference[] = [];
    this.files.set(file, { text, references });
    for (const { words, end, isBlock } of directivesIn(text)) {
      const [name, ...rest] = words;
      const [argument] = rest;
      if (!name || !argument || isBlock) continue;
      if (name.value === 'root' || name.value === 'alias') this.served.push(argument.value);
      if (name.value === 'include' && rest.length === 1) {
        const files = this.tracer.follow(this.#absolute(argument.value), { globs: true });
        references.push({ start: name.start, end, includes: true, files });
        for (const each of files) this.#read(each);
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
