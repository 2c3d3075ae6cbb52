import { isBookkeeping } from '../repository/bookkeeping.js';
import type { Difference } from '../repository/difference.js';
import type { RecordChanges } from '../repository/index/revision.js';
import { isFile, sameContent, type Item } from '../repository/item.js';
import { isAtOrBelow, parentOf } from '../repository/path.js';
import { isShared } from '../repository/shared-paths.js';
import { basisOf, NO_BASIS } from '../repository/version.js';
import type { Answer } from '../sync-policy/ask-policy.js';
import { SIDES, standOf, weighedIn, WEIGHT, type Ruling, type Side } from './contests.js';
import type { Setting, Unit } from './units.js';

/** Whether real files that stand were changed along with this side's changes to `metadata`. */
export type ChangedCode = (side: Side, metadata: readonly Difference[]) => boolean;

interface Surroundings {
  /** The deployment's, which has been judged. */
  readonly code: readonly Unit[];
  readonly answers: ReadonlyMap<Unit, Answer>;
  readonly elsewhere: ChangedCode;
}

/** What a commit, a pull or a checkout writes, and `git status`, `git fetch` and `git gc` do not. */
const BRANCH = /(?:^|\/)\.git\/(?:HEAD$|refs\/heads\/)/;

const changedBy = (side: Side) => (difference: Difference) => difference[`${side}New`];

/**
 * For a checkout of the whole directory, whose real files are other deployments. Those may have been settled in
 * an earlier offer or batch, and are then known by bearing the metadata's version. Two sites are shown different
 * deployments, so they go by that alone.
 */
export function changedCodeAmong(
  groups: ReadonlyMap<string, readonly Difference[]>,
  changes: RecordChanges,
  { shares, occasion, records }: Setting & { readonly records?: () => Iterable<Item> },
): ChangedCode {
  const isCode = (item: Item | null): item is Item =>
    item !== null &&
    !item.directory &&
    !isBookkeeping(item.relativePath) &&
    !(shares && isShared(shares, item));
  const stands = (side: Side, difference: Difference) => {
    const { path, ours, theirs } = difference;
    const after = changes.has(path) ? changes.get(path) : ours;
    return !sameContent(ours, theirs) && sameContent(difference[side], after) && isCode(difference[side]);
  };
  return (side, metadata) => {
    const shown = occasion === 'site' ? [] : [...groups.values()].flat();
    if (shown.filter(changedBy(side)).some((each) => stands(side, each))) return true;
    const news = metadata.filter((each) => standOf([each], side).weight === WEIGHT.NEWS);
    const versions = new Set(news.map((each) => basisOf(each[side]?.version) ?? NO_BASIS));
    versions.delete(NO_BASIS);
    const cameAlong = (item: Item | null) => versions.has(basisOf(item?.version) ?? NO_BASIS) && isCode(item);
    for (const item of records?.() ?? []) if (cameAlong(item) && !changes.has(item.relativePath)) return true;
    return [...changes.values()].some(cameAlong);
  };
}

/** The side whose metadata stands, if both have changed that of the repository at `root`. */
export function rulingOnCheckout(
  root: string,
  units: readonly Unit[],
  { code, answers, elsewhere }: Surroundings,
  given: Setting,
): Ruling | undefined {
  const metadata = weighedIn(units);
  if (given.withoutRecords || !SIDES.every((side) => metadata.some(changedBy(side)))) return undefined;
  const checkout = parentOf(root);
  const changedCode = (side: Side) => {
    if (checkout === '') return elsewhere(side, metadata);
    const standing = code.filter((unit) => (answers.get(unit)?.accepted ?? false) === (side === 'theirs'));
    return weighedIn(standing).some((each) => changedBy(side)(each) && isAtOrBelow(each.path, checkout));
  };
  const movedBranch = (side: Side) =>
    metadata.some((each) => changedBy(side)(each) && isFile(each[side]) && BRANCH.test(each.path));
  // Each site is "ours" to itself, so there a tie goes by the content.
  const content = (side: Side) =>
    JSON.stringify(
      metadata.map(({ [side]: item }) => item?.removed === false && [item.hash, item.linkTarget, item.mode]),
    );
  const grounds: [string, (side: Side) => boolean | number | string][] = [
    ['changed the files too', changedCode],
    ['did more than restate it', (side) => standOf(metadata, side).weight],
    ['moved a branch', movedBranch],
    ['changed it later', (side) => standOf(metadata, side).latest?.timestamp ?? 0],
    ['won the tie', (side) => given.occasion === 'site' && content(side)],
  ];
  for (const [ground, measure] of grounds) {
    const [ours, theirs] = [measure('ours'), measure('theirs')];
    if (ours > theirs) return { pick: 'ours', reason: `the cluster ${ground}` };
    if (theirs > ours) return { pick: 'theirs', reason: `this side ${ground}` };
  }
  return { pick: 'ours', reason: 'the cluster won the tie' };
}
