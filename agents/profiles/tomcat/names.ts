/** Tomcat skips a directory of this name in its appBase. It would deploy one whose name begins with a dot. */
export const SKIPPED = 'WEB-INF';

/** The directory that Tomcat unpacks a WAR to; undefined for any other name. */
export const unpackedName = (name: string): string | undefined => /^(.+)\.war$/is.exec(name)?.[1];

export interface Context {
  /** The URL path: empty for ROOT, and `/a/b` for `a#b`. */
  readonly path: string;
  /** As in the log: the path, with `##` and the version if it has one. */
  readonly name: string;
}

export function contextOf(deployment: string): Context {
  const base = unpackedName(deployment) ?? deployment;
  const at = base.includes('##') ? base.indexOf('##') : base.length;
  const app = base.slice(0, at);
  const path = app === 'ROOT' || app === '' ? '' : `/${app.replaceAll('#', '/')}`;
  return { path, name: path + base.slice(at) };
}

/** Whether Tomcat sends new sessions to `later` and not to `earlier`. It compares versions as text, so 9 is after 10. */
export function supersedes(later: string, earlier: string): boolean {
  if (!later.includes('##')) return false;
  const [a, b] = [contextOf(later), contextOf(earlier)];
  return a.path === b.path && a.name > b.name;
}

/** Whether Tomcat gives a request for `urlPath` to this deployment, of all that it has. */
export function receives(deployment: string, urlPath: string, all: readonly string[]): boolean {
  const covers = (path: string) => `${urlPath}/`.startsWith(`${path}/`);
  const { path: own } = contextOf(deployment);
  return covers(own) && !all.map(contextOf).some(({ path }) => path.length > own.length && covers(path));
}
