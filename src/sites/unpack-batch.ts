import { forEachPaced } from '../base/clock.js';
import type { Supplier } from '../cluster/transfer/content.js';
import { isDiskFull } from '../base/errors.js';
import { ignoreRules } from '../repository/ignore-rules.js';
import { isFile, isLive, type FileItem, type Item } from '../repository/item.js';
import { fromRow, type ItemRow } from '../repository/item-row.js';
import { deploymentOf } from '../repository/path.js';
import { atHome } from './origins.js';
import type { Batch } from './protocol.js';
import { failureOf, type Obstacle } from './screen.js';
import type { Parcel } from './site-differences.js';
import type { TakeParts } from './take-batch.js';

export interface Unpacked {
  readonly parcels: readonly Parcel[];
  readonly obstacles: Map<string, Obstacle>;
}

/** A batch's rows by deployment. What this site ignores never becomes its record: its next deploy would remove that everywhere. */
export async function unpackBatch(
  { site, replica, clock }: TakeParts,
  batch: Batch,
  rows: readonly ItemRow[],
): Promise<Unpacked> {
  const whole = batch.whole === 'all' ? null : new Set(batch.whole);
  const ignores = ignoreRules(replica.rules.patterns);
  const parcels = new Map<string, Parcel & { items: Map<string, Item> }>();
  const obstacles = new Map<string, Obstacle>();
  await forEachPaced(clock, rows, (row) => {
    const item = fromRow(row);
    const { relativePath: path } = item;
    const deployment = deploymentOf(path);
    const parcel = parcels.get(deployment) ?? {
      deployment,
      items: new Map(),
      whole: whole?.has(deployment) ?? true,
    };
    parcels.set(deployment, parcel);
    const ignored = isLive(item) && ignores(path, item.directory);
    if (ignored && replica.knowledge.has(item)) return;
    parcel.items.set(path, { ...item, originatingNode: atHome(item.originatingNode, site) });
    if (ignored && !obstacles.has(deployment))
      obstacles.set(deployment, {
        reason: `${path} is node-local there; give both sites the same ignore rules`,
        passing: false,
      });
  });
  return { parcels: [...parcels.values()], obstacles };
}

/** Fetches the files that may be needed, and adds an obstacle for each deployment that lacks any. */
export async function fetchParcels(
  { replica, content, clock }: TakeParts,
  { parcels, obstacles }: Unpacked,
  push: boolean,
  supplier: Supplier,
): Promise<void> {
  const files: FileItem[] = [];
  for (const parcel of parcels) {
    if (obstacles.has(parcel.deployment) || (!push && failureOf(parcel, replica.knowledge)?.alone)) continue;
    await forEachPaced(clock, parcel.items.values(), (item) => {
      if (isFile(item) && item.hash !== replica.get(item.relativePath)?.hash) files.push(item);
    });
  }
  const lacking = await content.fetch(files, supplier);
  for (const { relativePath, hash } of lacking.size > 0 ? files : []) {
    const cause = lacking.get(hash);
    if (cause && isDiskFull(cause)) throw cause;
    if (cause)
      obstacles.set(deploymentOf(relativePath), {
        reason: `its files could not be fetched: ${cause.message}`,
        passing: true,
      });
  }
}
