import { lstatSync, readdirSync, readlinkSync, type Stats } from 'node:fs';
import { dirname, join } from 'node:path';

const MOST_LINKS = 40;
const MOST_STEPS = 200_000;

/** Where the entry that nginx knows by this path is to be looked at. */
export type View = (path: string) => string;

export function statOf(path: string): Stats | undefined {
  try {
    return lstatSync(path, { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

function namesIn(directory: string): string[] {
  try {
    return readdirSync(directory).sort();
  } catch {
    return [];
  }
}

/** One name of a pattern, by the rules of glob(3). */
function matcherOf(name: string): string | RegExp {
  if (!/[*?[]/.test(name)) return name;
  const source = name.replace(/\[[!^]?.[^\]]*\]|\\?./gs, (part) => {
    if (part === '*' || part === '?') return part === '*' ? '.*' : '.';
    if (part.length > 2) return part.replace(/^\[!/, '[^');
    return part.slice(-1).replace(/[^\w]/, '\\$&');
  });
  try {
    return new RegExp(`^${name.startsWith('.') ? '' : '(?!\\.)'}${source}$`, 's');
  } catch {
    return name;
  }
}

type Pattern = readonly (string | RegExp)[];
const fits = (matcher: string | RegExp | undefined, name: string) =>
  typeof matcher === 'string' ? matcher === name : matcher?.test(name) === true;
const namesOf = (path: string) => path.split('/').filter((name) => name !== '' && name !== '.');

/** Follows paths as nginx would, and remembers every place where a change would alter what they lead to. */
export class PathTracer {
  /** Files, and each symlink on the way to one. */
  readonly #entries = new Set<string>();
  /** By directory: what was looked for in it, and would be found if it were there. */
  readonly #sought = new Map<string, Pattern[]>();
  readonly #trees = new Set<string>();
  #steps = 0;

  constructor(private readonly view: View = (path) => path) {}

  /** It has given up, so any path may matter. */
  get isExhausted(): boolean {
    return this.#steps > MOST_STEPS;
  }

  /** The entries that a path leads to, with no symlink left in their paths. */
  follow(path: string, { globs = false } = {}): string[] {
    return this.#walk(
      '/',
      namesOf(path).map((name) => (globs ? matcherOf(name) : name)),
      0,
    );
  }

  followTree(path: string): void {
    for (const directory of this.follow(path)) this.#trees.add(directory);
  }

  #walk(directory: string, pattern: Pattern, links: number): string[] {
    const [first, ...rest] = pattern;
    if (first === undefined) return (this.#entries.add(directory), [directory]);
    if (first === '..') return this.#walk(dirname(directory), rest, links);
    if (links > MOST_LINKS || ++this.#steps > MOST_STEPS) return [];
    const path = join(directory, typeof first === 'string' ? first : '');
    const stats = statOf(this.view(path));
    if (typeof first !== 'string' || !stats) {
      const sought = this.#sought.get(directory) ?? [];
      this.#sought.set(directory, sought);
      sought.push(pattern);
      const names =
        typeof first === 'string' ? [] : namesIn(this.view(directory)).filter((name) => first.test(name));
      return names.flatMap((name) => this.#walk(directory, [name, ...rest], links));
    }
    if (!stats.isSymbolicLink())
      return rest.length === 0 || stats.isDirectory() ? this.#walk(path, rest, links) : [];
    this.#entries.add(path);
    const target = readlinkSync(this.view(path));
    return this.#walk(target.startsWith('/') ? '/' : directory, [...namesOf(target), ...rest], links + 1);
  }

  /** Whether a change at this path, which has no symlink above it, alters what was followed. */
  dependsOn(path: string): boolean {
    if (this.#entries.has(path) || this.isExhausted) return true;
    for (let above = path, below: string[] = []; above !== '/';) {
      below = [above.slice(above.lastIndexOf('/') + 1), ...below];
      above = dirname(above);
      if (this.#trees.has(above)) return true;
      // What is gone from the middle of a pattern may have been a symlink to the rest.
      const isSought = (pattern: Pattern) =>
        below.every((name, index) => fits(pattern[index], name)) &&
        (below.length === pattern.length || statOf(this.view(path))?.isFile() !== true);
      if (this.#sought.get(above)?.some(isSought)) return true;
    }
    return false;
  }

  reaches(directory: string): boolean {
    return [...this.#entries, ...this.#sought.keys()].some((path) => `${path}/`.startsWith(`${directory}/`));
  }
}
