import type { Contest, Side } from '../master/contests.js';
import type { Conflict } from '../repository/index/conflict-log.js';
import type { Item } from '../repository/item.js';

// Within its own site an origin is a node's name. Everywhere else it is `NODE@SITE`.

export const abroad = (origin: string, site: string): string =>
  origin.includes('@') ? origin : `${origin}@${site}`;

export const atHome = (origin: string, site: string): string =>
  origin.endsWith(`@${site}`) ? origin.slice(0, -site.length - 1) : origin;

export const isLocal = (origin: string): boolean => !origin.includes('@');

export function withOrigins(conflict: Conflict, rename: (origin: string) => string): Conflict {
  return {
    ...conflict,
    versions: conflict.versions.map((version) => ({ ...version, node: rename(version.node) })),
    ...(conflict.lost && { lost: { ...conflict.lost, nodes: conflict.lost.nodes.map(rename) } }),
  };
}

const contentOf = (item: Item | null) =>
  item && !item.removed ? [item.directory, item.hash, item.linkTarget, item.mode] : null;

/**
 * The side that every site prefers, whichever is its own: the one whose change was made at the site
 * with the lower name. Two changes of one site go by time, and then by content.
 */
export function preferredSide(contest: Contest, site: string): Side {
  const rank = (side: Side) => {
    const { originatingNode = '', timestamp = 0 } = contest[side].latest ?? {};
    const content = () => JSON.stringify(contest.units.map(({ root }) => contentOf(root[side])));
    return { site: abroad(originatingNode, site).split('@')[1] ?? '', timestamp, content };
  };
  const [ours, theirs] = [rank('ours'), rank('theirs')];
  if (ours.site !== theirs.site) return ours.site < theirs.site ? 'ours' : 'theirs';
  if (ours.timestamp !== theirs.timestamp) return ours.timestamp > theirs.timestamp ? 'ours' : 'theirs';
  return ours.content() < theirs.content() ? 'ours' : 'theirs';
}
