import { DeploysyncError } from '../base/errors.js';
import type { Replica } from './index/replica.js';
import type { RecordChanges } from './index/revision.js';
import { isDirectory, isLive, type Item } from './item.js';
import { deploymentOf } from './path.js';
import { ancestorsOf, isShared } from './shared-paths.js';

/** `deploy` also stands for undeploy and the git source. `back` is a rollback, by an operator or of a failed rollout. */
export type Purpose = 'deploy' | 'import' | 'back';

/**
 * What a release may do of `wanted`, so that no shared file is removed or reverted. Only undeploying removes them.
 * A build can bring a shared file that the cluster has never had, such as `uploads/.htaccess`.
 */
export function spareShared(wanted: RecordChanges, replica: Replica, purpose: Purpose): RecordChanges {
  if (!replica.sharesAny) return wanted;
  const { shares } = replica;
  const result = new Map(wanted);
  const goes = (path: string) =>
    wanted.has(path) && isDirectory(replica.get(path)) && !isDirectory(wanted.get(path));
  /** Shared files are removed only with a directory of the release, and come back with it. */
  const comesBack = (item: Item) =>
    [item.relativePath, ...ancestorsOf(item.relativePath)].some(
      (path) =>
        isDirectory(wanted.get(path)) &&
        !isLive(replica.get(path)) &&
        (!path.includes('/') || !shares(path, true)),
    );
  const mayAdd = (item: Item, current: Item | null) =>
    purpose === 'import' || (purpose === 'deploy' && (!current || item.directory)) || comesBack(item);

  const spared: Item[] = [];
  for (const [path, item] of wanted) {
    const current = replica.get(path);
    const namedFile = purpose !== 'back' && !path.includes('/') && !current?.directory;
    if (namedFile || !isShared(shares, isLive(current) ? current : item)) continue;
    const above = ancestorsOf(path).map((each) => replica.get(each));
    const blocked = above.some((each) => isLive(each) && !each.directory && isShared(shares, each));
    if (isLive(current)) spared.push(current);
    else if (!isLive(item) || blocked || !mayAdd(item, current)) result.delete(path);
  }
  // A rollback names only what the release changed, and not the files that were uploaded since.
  for (const path of wanted.keys())
    if (goes(path) && !ancestorsOf(path).some(goes))
      for (const item of replica.subtree(path)) if (isShared(shares, item)) spared.push(item);

  // Taking a deployment's first version back takes the shared files that came with it, unless others have come since.
  const uploadedTo = new Set(
    spared
      .filter(
        ({ relativePath, directory, version }) =>
          !directory && version !== replica.get(deploymentOf(relativePath))?.version,
      )
      .map(({ relativePath }) => deploymentOf(relativePath)),
  );
  const isUndeployed = ({ relativePath }: Item) => {
    const root = deploymentOf(relativePath);
    return goes(root) && !isLive(wanted.get(root)) && (purpose !== 'back' || !uploadedTo.has(root));
  };
  for (const item of spared.filter(isUndeployed)) result.set(item.relativePath, null);
  for (const { relativePath: path } of spared.filter((item) => !isUndeployed(item))) {
    for (const kept of [
      path,
      ...ancestorsOf(path).filter((above) => result.has(above) && !isDirectory(result.get(above))),
    ]) {
      if (purpose !== 'back' && goes(kept) && isLive(wanted.get(kept)))
        throw new DeploysyncError(
          'name-clash',
          `${kept} is no directory in the new version, but holds shared files in the cluster; leave it out of the build, or remove it from the cluster first`,
        );
      result.delete(kept);
    }
  }
  return result;
}
