import { isBookkeeping } from '../repository/bookkeeping.js';
import { pathOf, type Difference } from '../repository/difference.js';
import { isLive, type Item } from '../repository/item.js';
import { inTreeOrder, parentOf } from '../repository/path.js';
import { ancestorsOf, type Shares } from '../repository/shared-paths.js';
import { matters, reshapes, runsOf, unitOf, type Setting, type Unit } from './units.js';

/** A deployment's differences, sorted by what they are. Only code can win or lose the deployment. */
export interface Lanes {
  readonly deployment: string;
  /** All that matter, in tree order. */
  readonly differences: readonly Difference[];
  /** Those at shared paths, and at directories that hold nothing else. */
  readonly shared: ReadonlySet<Difference>;
  /** Only one side has the deployment as a directory. Then it is one unit, with its shared paths. */
  readonly entire: boolean;
  readonly code: readonly Unit[];
  readonly data: readonly Unit[];
  /** The metadata of each repository, by its `.git` or the like. */
  readonly checkouts: ReadonlyMap<string, readonly Unit[]>;
  /** Of all three lanes. */
  readonly units: readonly Unit[];
}

const metadataRootOf = (path: string) => ancestorsOf(path).findLast(isBookkeeping) ?? path;

/** A deployment's own directory is never data. */
export const isData = (shares: Shares, { relativePath: path, directory }: Item): boolean =>
  (!directory || path.includes('/')) && shares(path, directory);

function sharedAmong(sorted: readonly Difference[], shares: Shares): Set<Difference> {
  const shared = new Set<Difference>();
  const [aboveData, aboveCode] = [new Set<string>(), new Set<string>()];
  for (const difference of sorted.toReversed()) {
    const { path, ours, theirs } = difference;
    const items = [ours, theirs].filter(isLive);
    const leadsToData =
      items.length === 1 && path.includes('/') && aboveData.has(path) && !aboveCode.has(path);
    if (leadsToData || items.every((item) => isData(shares, item))) shared.add(difference);
    (shared.has(difference) ? aboveData : aboveCode).add(parentOf(path));
  }
  return shared;
}

/** A shared directory that only one side has touched is one decision. Otherwise each path is its own. */
function dataUnitsOf(sorted: readonly Difference[], given: Setting): Unit[] {
  return runsOf(sorted)
    .flatMap((all) =>
      all.some(({ oursNew }) => oursNew) && all.some(({ theirsNew }) => theirsNew)
        ? all.map((each) => unitOf([each], given))
        : unitOf(all, given),
    )
    .map((unit) =>
      // That the cluster knows the deployment says nothing about an upload that it has no record of.
      unit.order === 'foreign' && unit.kind === 'addition' ? { ...unit, order: 'unproven' } : unit,
    );
}

export function lanesOf(deployment: string, all: readonly Difference[], given: Setting): Lanes {
  const differences = inTreeOrder(all.filter(matters), pathOf);
  const entire = differences[0]?.path === deployment && reshapes(differences[0]);
  const refuses = given.refusal !== undefined;
  const alike = refuses || (entire && !differences.some(({ oursNew }) => oursNew));
  const shared = given.shares && !alike ? sharedAmong(differences, given.shares) : new Set<Difference>();
  const apart = !entire && shared.size > 0;
  const decides = (each: Difference) => !shared.has(each) && !isBookkeeping(each.path);
  const code: Unit[] = [];
  const checkouts = new Map<string, Unit[]>();
  for (const run of runsOf(apart ? differences.filter((each) => !shared.has(each)) : differences)) {
    const { path } = run[0];
    if (refuses || !isBookkeeping(path)) code.push(unitOf(run, given, alike ? run : run.filter(decides)));
    else {
      const root = metadataRootOf(path);
      if (!checkouts.has(root)) checkouts.set(root, []);
      checkouts.get(root)?.push(unitOf(run, given));
    }
  }
  const data = apart ? dataUnitsOf([...shared].reverse(), given) : [];
  const units = [code, data, ...checkouts.values()].flat();
  return { deployment, differences, shared, entire, code, data, checkouts, units };
}
