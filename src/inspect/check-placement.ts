import { pause } from '../base/clock.js';
import { isLive, sameOnDisk, type Item } from '../repository/item.js';
import { deploymentOf } from '../repository/path.js';
import { describeItem } from './describe-item.js';
import { whyNotFromRecords, type Checking, type Outcome } from './findings.js';
import type { InspectParts } from './parts.js';

const POLL_MS = 50;
const APPLY_WAIT_MS = 30_000;

/** Whether what a node has placed is what the record says. */
export const bearsOut = (placed: Item | undefined, record: Item | null): boolean =>
  sameOnDisk(record, placed) && record?.size === placed?.size;

/** Has the content directory follow the records at these paths, once what it holds there has been kept. */
export async function applyAgain(
  parts: InspectParts,
  paths: readonly string[],
  alongside?: () => void,
): Promise<void> {
  const { workspace, placement, replica, content, clock } = parts;
  const held = paths.map((path) => placement.get(path)?.item).filter((item) => isLive(item));
  await content.keep(held, () => "verify found that it differed from the cluster's records");
  workspace.parts.database.transaction(() => {
    alongside?.();
    replica.pending.add(paths);
  });
  workspace.settled.tell();
  const deployments = [...new Set(paths.map(deploymentOf))];
  const deadlineMs = clock.monotonic() + APPLY_WAIT_MS;
  while (deployments.some((name) => replica.pending.has(name)) && clock.monotonic() < deadlineMs) {
    await pause(clock, POLL_MS);
    parts.signal.throwIfAborted();
  }
}

/** Finds the paths that were placed otherwise than they are recorded, with no change under way to explain it. */
export async function checkPlacement(parts: InspectParts, checking: Checking): Promise<void> {
  const { replica, placement, member, peers, workspace } = parts;
  if (!peers.announcement.ready) return checking.incomplete('it has not caught up since it started');
  const isLevel = (path: string) =>
    sameOnDisk(replica.get(path), placement.get(path)?.item) || workspace.retired.has(deploymentOf(path));
  const mend = async (paths: readonly string[]): Promise<Outcome[]> => {
    await applyAgain(
      parts,
      paths.filter((path) => !isLevel(path)),
    );
    return paths.map((path) =>
      isLevel(path)
        ? { mended: true, message: 'applied the record again' }
        : { mended: false, message: 'it has yet to be applied; see the status' },
    );
  };
  const check = async ({ relativePath: path, directory }: Item) => {
    const deployment = deploymentOf(path);
    if (isLevel(path) || replica.ignores(path, directory) || replica.pending.has(deployment)) return;
    if (member.outbox.pending?.deployments.includes(deployment)) return;
    const message = `it holds ${describeItem(placement.get(path)?.item)}, and the records have ${describeItem(replica.get(path))}`;
    await checking.differs(
      { place: 'directory', path, kind: 'differs', message },
      whyNotFromRecords(checking, true) ?? { mend, fault: path },
    );
  };
  for (const item of replica.all()) {
    await check(item);
    if (checking.pace.due) await checking.pace.rest();
  }
  for (const { item } of placement.values()) {
    if (!replica.get(item.relativePath)) await check(item);
    if (checking.pace.due) await checking.pace.rest();
  }
}
