import ignore from 'ignore';
import { isAtOrBelow, RESERVED_NAME } from './path.js';

/** Says whether a path is node-local. Everything below a node-local directory is too. */
export type Ignores = (path: string, directory: boolean) => boolean;

// The matcher remembers every path it is asked about.
const LOOKUPS_PER_MATCHER = 10_000;

const neverContent = (path: string) => isAtOrBelow(path, RESERVED_NAME) || isAtOrBelow(path, 'lost+found');

export function ignoreRules(patterns: readonly string[]): Ignores {
  if (patterns.length === 0) return neverContent;
  const compile = () => ignore({ ignorecase: false, allowRelativePaths: true }).add(patterns);
  let matcher = compile();
  let lookups = 0;
  return (path, directory) => {
    if (++lookups % LOOKUPS_PER_MATCHER === 0) matcher = compile();
    return neverContent(path) || matcher.ignores(directory ? `${path}/` : path);
  };
}

export function samePatterns(a: readonly string[], b: readonly string[]): boolean {
  return a.length === b.length && a.every((pattern, index) => pattern === b[index]);
}

/** Those of the paths that gitignore-style patterns name; with no patterns, all. */
export function matching(
  paths: readonly string[],
  patterns: readonly string[] | undefined,
): readonly string[] {
  if (!patterns) return paths;
  const matches = ignoreRules(patterns);
  return paths.filter((path) => matches(path, false) || matches(path, true));
}
