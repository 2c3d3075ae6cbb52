import type { Placement } from '../index/placement.js';
import { isDirectory, isFile, isLive, sameContent, type Item } from '../item.js';
import { DeploysyncError } from '../../base/errors.js';
import type { Replica } from '../index/replica.js';
import { deploymentOf, parentOf } from '../path.js';
import { isPage, type Plan, type Staged } from '../workspace.js';
import { targetOf } from './links.js';
import type { Scene } from './workbench.js';

const MARKUP = /\.(?:[sx]?html?|php|jsp|aspx?)$/i;

/** Nothing is shown before what it may point to, nor after that has gone. */
const RANKS = {
  addition: 0,
  partAddition: 1,
  replacement: 2,
  newTopFile: 3,
  topFile: 4,
  newPage: 5,
  page: 6,
  symlink: 7,
  removal: 8,
} as const;

/** A stable sort that asks for each rank once. */
export function inRanks<T>(values: readonly T[], rank: (value: T) => number): T[] {
  return values
    .map((value) => ({ value, rank: rank(value) }))
    .sort((a, b) => a.rank - b.rank)
    .map(({ value }) => value);
}

/** For the renames of one round: `root` with all its targets. The lowest goes first. */
export function rankOf(
  root: string,
  targets: ReadonlyMap<string, Item | null>,
  placement: Placement,
): number {
  const live = [...targets.values()].filter(isLive);
  const isNew = ({ relativePath }: Item) => !isLive(placement.get(relativePath)?.item);
  const top = targets.get(root);
  if (live.length === 0) return RANKS.removal;
  if (live.every(({ linkTarget }) => linkTarget !== undefined)) return RANKS.symlink;
  if (top && !top.directory && !root.includes('/')) {
    if (MARKUP.test(root)) return isNew(top) ? RANKS.newPage : RANKS.page;
    return isNew(top) ? RANKS.newTopFile : RANKS.topFile;
  }
  if ((top && isNew(top)) || live.every(isNew)) return RANKS.addition;
  return live.some(isNew) ? RANKS.partAddition : RANKS.replacement;
}

/**
 * Takes out of the plans the removals that a page or a symlink may point to until its own plan has been applied.
 * They make a second round. Any other removal stays in the one exchange of its deployment.
 */
function deferRemovals(
  plans: readonly Plan[],
  placement: Placement,
  directory: string,
): { first: Plan[]; last: Plan[] } {
  const replaced = plans.flatMap(({ targets }) =>
    targets.size === 1 ? [...targets.keys()].flatMap((path) => placement.get(path)?.item ?? []) : [],
  );
  const anyPage = replaced.some(({ relativePath }) => isPage(relativePath));
  const linked = new Set(
    replaced.flatMap((item) => {
      const target = targetOf(item, directory);
      return target === undefined || deploymentOf(target) === deploymentOf(item.relativePath)
        ? []
        : deploymentOf(target);
    }),
  );
  const [first, last]: [Plan[], Plan[]] = [[], []];
  for (const plan of plans) {
    const { deployment, targets } = plan;
    const isOverwritten = (path: string): boolean =>
      path !== '' && (targets.get(path) ? !isDirectory(targets.get(path)) : isOverwritten(parentOf(path)));
    const removals =
      anyPage || linked.has(deployment)
        ? [...targets].filter(([path, item]) => !item && !isOverwritten(path))
        : [];
    if (removals.length === 0 || removals.length === targets.size) first.push(plan);
    else {
      const later = new Map(removals);
      first.push({ ...plan, targets: new Map([...targets].filter(([path]) => !later.has(path))) });
      last.push({ ...plan, targets: later, inPlace: true });
    }
  }
  return { first, last };
}

/** Stages the plans as one round, or as two where removals must wait. To the caller it is one. */
export async function stageInOrder(
  plans: readonly Plan[],
  { placement, directory }: { placement: Placement; directory: string },
  stage: (round: readonly Plan[]) => Promise<Staged>,
): Promise<Staged> {
  const { first, last } = deferRemovals(plans, placement, directory);
  const staged = await stage(first);
  if (last.length === 0) return staged;
  const namesOf = (some: readonly Plan[]) => new Set(some.map(({ deployment }) => deployment));
  const whole = (parts: readonly Plan[], names = namesOf(parts)) =>
    plans.filter(({ deployment }) => names.has(deployment));
  const split = namesOf(last);
  return {
    ...staged,
    plans: whole(staged.plans),
    async switchOver(alongside) {
      const failures = await staged.switchOver((done) =>
        alongside(done.filter(({ deployment }) => !split.has(deployment))),
      );
      const removals = await stage(last.filter(({ deployment }) => !failures.has(deployment)));
      return new Map([...failures, ...(await removals.switchOver((done) => alongside(whole(done))))]);
    },
  };
}

/** Call just before a plan's renames. Throws if it would part a symlink or a page from what that may point to, as one of them is held up. */
export function requireOrder(
  { deployment, targets }: Plan,
  { live, placement }: Scene,
  replica: Replica,
): void {
  const items = [...targets.values()].filter(isLive);
  const [removed] = items.length === 0 ? Array.from(targets.keys(), (path) => replica.get(path)) : [];
  const isOldPointer = (name: string) => {
    const [record, placed] = [replica.get(name), placement.get(name)];
    if (name === deployment || !placed || record?.version !== removed?.version) return false;
    const points = isPage(name) || placed.item.linkTarget !== undefined;
    return (
      points &&
      isLive(record) &&
      !sameContent(record, placed.item) &&
      live.stat(name)?.ino === placed.signature[0]
    );
  };
  const pointer = removed?.removed ? replica.pending.deployments().find(isOldPointer) : undefined;
  if (pointer !== undefined)
    throw new DeploysyncError(
      'waits',
      `the old ${pointer} may point to what it removes, and has yet to be replaced`,
    );
  const [first] = items;
  const isMissing = (path: string) => {
    const record = replica.get(path);
    return isLive(record) && record.linkTarget === undefined && !live.stat(path);
  };
  let missing;
  if (items.every(({ linkTarget }) => linkTarget !== undefined))
    missing = items
      .flatMap((item) => targetOf(item, live.root) ?? [])
      .find((path) => deploymentOf(path) !== deployment && isMissing(path));
  else if (isFile(first) && isPage(first.relativePath) && live.stat(deployment))
    missing = replica.pending
      .deployments()
      .flatMap((name) => replica.pending.in(name))
      .find((path) => path.includes('/') && replica.get(path)?.version === first.version && isMissing(path));
  if (missing !== undefined)
    throw new DeploysyncError('waits', `it goes after ${missing}, which has yet to arrive`);
}
