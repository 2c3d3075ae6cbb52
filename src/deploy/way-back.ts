import { isBookkeeping } from '../repository/bookkeeping.js';
import type { Change, StoredStep } from '../repository/index/history.js';
import type { Replica } from '../repository/index/replica.js';
import { isDirectory, isLive, type Item } from '../repository/item.js';
import { deploymentOf, parentOf } from '../repository/path.js';
import { ancestorsOf, isShared } from '../repository/shared-paths.js';
import { sequenceOf, type Version } from '../repository/version.js';

// A *way* says how the records at an earlier revision differ from those at this node's head. Null: history cannot tell.
export type Way = Map<string, Item | null>;

/** For a way that need only lead to the releases of some deployments, and so can do without most steps. */
export interface Scope {
  /** Null: all. */
  readonly deployments: readonly string[] | null;
  /** The undoing of the target, if the way is to lead to what failed. */
  readonly through?: Version;
}

/** Every step from the head back to `target`. A failed revision and its undoing cancel out, and need none. */
function allStepsTo({ history, headId, head, rollouts }: Replica, target: Version): StoredStep[] | null {
  // A node that joined in a rollout has no step to it.
  const rollout =
    head?.cause !== 'merge' &&
    head?.previous === target &&
    !history.hasStep(head.id) &&
    rollouts.get(head.id);
  if (rollout) {
    const changes = Array.from(rollout.rollbackRecords, ([path, before]) => ({ path, before, after: null }));
    return [{ base: target, changes }];
  }
  const ids: Version[] = [];
  for (let id = headId; id !== target;) {
    if (id === null) return null;
    const sameAs = history.outline(id)?.undoes && history.get(id)?.undoes?.sameAs;
    if (
      sameAs &&
      (sameAs === target || (sequenceOf(sameAs) > sequenceOf(target) && history.hasStep(sameAs)))
    ) {
      id = sameAs;
      continue;
    }
    ids.push(id);
    id = history.baseOf(id);
  }
  return ids.flatMap((id) => history.stepTo(id) ?? []);
}

/** To all that was there, uploads included. */
export function exactWay(replica: Replica, target: Version): Way | null {
  const steps = allStepsTo(replica, target);
  return steps && new Map(steps.flatMap(({ changes }) => changes.map(({ path, before }) => [path, before])));
}

/** The steps that matter to the scope, back to where the line `ends`. */
function stepsInScope(
  { history, headId }: Replica,
  { deployments, through }: Scope,
  ends: (id: Version) => boolean,
): { steps: StoredStep[]; thinned: boolean; end: Version } | null {
  const names = deployments && new Set(deployments);
  const isAmong = (changed: readonly string[] | null) =>
    !names || !changed || changed.some((name) => names.has(name));
  const ids: Version[] = [];
  let thinned = false;
  let end = headId;
  while (end !== null && !ends(end)) {
    const [link, outline] = [history.line.get(end), history.outline(end)];
    if (!link) return null;
    thinned ||= link.dropped === true;
    const isOwn = link.base === outline?.parents[0];
    if (!link.dropped && !(isOwn && (outline.minor === 'data' || !isAmong(outline.deployments))))
      ids.push(end);
    end = link.base;
  }
  if (end === null || (thinned && history.line.horizonOf(deployments) > sequenceOf(end))) return null;
  if (through !== undefined && !history.hasStep(through)) return null;
  return { steps: ids.flatMap((id) => history.stepTo(id) ?? []), thinned, end };
}

const GIT_OBJECT = /(?:^|\/)\.git\/(?:.*\/)?objects\//;

/** The directories that are gone, each with the shared items and directories that it held when it last went. */
function lastContents(replica: Replica, steps: readonly (readonly Change[])[]): Map<string, Item[]> {
  const contents = new Map<string, Item[]>();
  for (const changes of replica.sharesAny ? steps : []) {
    const gone = new Map<string, Item[]>();
    for (const { path, before, after } of changes) {
      const holdsRelease = isDirectory(before) && (!path.includes('/') || !isShared(replica.shares, before));
      if (holdsRelease && !isLive(after) && !contents.has(path) && !isLive(replica.get(path)))
        gone.set(path, []);
    }
    for (const { path, before } of gone.size > 0 ? changes : []) {
      if (!isLive(before) || !(before.directory || isShared(replica.shares, before))) continue;
      const top = ancestorsOf(path)
        .filter((above) => gone.has(above))
        .sort()[0];
      if (top !== undefined) gone.get(top)?.push(before);
    }
    for (const [path, items] of gone) contents.set(path, items);
  }
  return contents;
}

function wayOf(
  replica: Replica,
  steps: readonly StoredStep[],
  { deployments }: Scope,
  thinned: boolean,
): Way {
  const names = deployments && new Set(deployments);
  const scoped = steps.map(({ changes }) =>
    names ? changes.filter(({ path }) => names.has(deploymentOf(path))) : changes,
  );
  const way: Way = new Map();
  for (const changes of scoped)
    for (const { path, before, after } of changes) {
      // A fetch that history has dropped may have built on these.
      if (thinned && !isLive(before) && GIT_OBJECT.test(path)) way.delete(path);
      else if (!path.includes('/') || !isShared(replica.shares, before ?? after)) way.set(path, before);
    }
  const at = (path: string) => (way.has(path) ? way.get(path) : replica.get(path));
  const directories = new Map<string, Item>();
  for (const [top, items] of lastContents(replica, scoped))
    for (const item of isDirectory(at(top)) ? items : [])
      (isShared(replica.shares, item) ? way : directories).set(item.relativePath, item);
  /** Makes the directories above a path, unless something else is in the way. */
  const shelter = (path: string): boolean => {
    const parent = parentOf(path);
    if (parent === '' || isLive(at(parent))) return parent === '' || isDirectory(at(parent));
    if (!parent.includes('/') || !shelter(parent)) return false;
    const model = directories.get(parent) ?? at(parentOf(parent));
    if (model) way.set(parent, { ...model, relativePath: parent });
    return true;
  };
  // The steps that were passed over may have made or removed directories, and filled them.
  for (const [path, item] of [...way]) if (isLive(item) && !shelter(path)) way.set(path, null);
  for (const [path, item] of [...way]) {
    if (isDirectory(item) || (path.includes('/') && !isDirectory(at(parentOf(path))))) continue;
    for (const { relativePath } of replica.subtree(path).slice(1)) way.set(relativePath, null);
  }
  return way;
}

/**
 * To the releases that the deployments had. It leaves shared paths as they are, except that a directory which
 * is gone gets those that it had when it went.
 */
export function releaseWay(replica: Replica, target: Version, scope: Scope): Way | null {
  const found = stepsInScope(replica, scope, (id) => id === target);
  const steps = found?.steps ?? allStepsTo(replica, target);
  return steps && wayOf(replica, steps, scope, found?.thinned ?? false);
}

/** For a revision that is forgotten: the way to the newest one at or below its number that is still on the line. */
export function wayBelow(replica: Replica, number: number, scope: Scope): Way | null {
  const { line } = replica.history;
  // No dropped step above a horizon matters, so a run of them can be left at any place.
  const ends = (id: Version) => {
    const link = line.get(id);
    return (
      sequenceOf(id) <= number ||
      (link?.dropped === true && link.base !== null && sequenceOf(link.base) < number)
    );
  };
  const found = line.horizonOf(scope.deployments) <= number ? stepsInScope(replica, scope, ends) : null;
  return found && wayOf(replica, found.steps, scope, found.thinned);
}

/** Whether a difference at this path is no part of any release. */
export const isMinor = ({ shares }: Replica, path: string, item: Item | null | undefined): boolean =>
  isBookkeeping(path) || isShared(shares, item);
