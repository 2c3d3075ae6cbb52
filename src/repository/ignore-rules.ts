import ignore from 'ignore';
import { isAtOrBelow, RESERVED_NAME } from './path.js';

/** Says whether a path is node-local. Everything below a node-local directory is too. */
export type Ignores = (path: string, directory: boolean) => boolean;

// The matcher remembers every path it is asked about.
const LOOKUPS_PER_MATCHER = 10_000;

const neverContent = (path: string) => isAtOrBelow(path, RESERVED_NAME) || isAtOrBelow(path, 'lost+found');

/** `ignore` and `sharedPaths`. One set of both is in force in the whole cluster. */
export interface PathRules {
  readonly patterns: readonly string[];
  readonly shared?: readonly string[];
}

export const rulesOf = (config: { ignore: readonly string[]; sharedPaths?: readonly string[] }): PathRules =>
  config.sharedPaths?.length
    ? { patterns: config.ignore, shared: config.sharedPaths }
    : { patterns: config.ignore };

export const sameRules = (a: PathRules, b: PathRules): boolean =>
  samePatterns(a.patterns, b.patterns) && samePatterns(a.shared ?? [], b.shared ?? []);

/** Says whether gitignore-style patterns name a path, or a directory above it. */
export function matcherOf(patterns: readonly string[]): Ignores {
  if (patterns.length === 0) return () => false;
  const compile = () => ignore({ ignorecase: false, allowRelativePaths: true }).add(patterns);
  let matcher = compile();
  let lookups = 0;
  return (path, directory) => {
    if (++lookups % LOOKUPS_PER_MATCHER === 0) matcher = compile();
    return matcher.ignores(directory ? `${path}/` : path);
  };
}

export function ignoreRules(patterns: readonly string[]): Ignores {
  if (patterns.length === 0) return neverContent;
  const matches = matcherOf(patterns);
  return (path, directory) => neverContent(path) || matches(path, directory);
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
