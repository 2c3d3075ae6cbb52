import { causeOf, DeploysyncError, isDiskFault } from '../base/errors.js';
import { isFile, sameContent, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { byDeployment, deploymentOf, toBytes } from '../repository/path.js';
import type { Failure } from '../repository/workspace.js';
import { NO_GOOD_COPY, type Checking, type Outcome } from './findings.js';
import { liveBlocks, readLive, statLive } from './live-copy.js';
import type { InspectParts } from './parts.js';

export interface LiveFault {
  /** As it was placed. */
  readonly item: Item;
  readonly readable: boolean;
  kept?: string;
}

const EDITED = 'it was edited meanwhile, and is left as it is';

/** Runs `work` between the member's own steps, unless those leave it no turn for too long. */
async function inTurn<Result>(
  { workspace, clock }: InspectParts,
  signal: AbortSignal,
  work: () => Promise<Result>,
) {
  const waiting = new AbortController();
  const late = new DeploysyncError('busy', 'the node is busy with a change, or has no master; try again');
  const cancel = clock.after(LIMITS.requestMs, () => waiting.abort(late));
  return workspace.inTurn(work, AbortSignal.any([signal, waiting.signal])).finally(cancel);
}

async function keep(
  parts: InspectParts,
  { pace }: Checking,
  { relativePath: path, mode, mtime, size }: Item,
): Promise<string> {
  const entry = { path, reason: 'verify found it corrupt in the content directory' };
  if (size !== undefined)
    return parts.kept.keepBytes(
      { ...entry, size, mode, mtime },
      liveBlocks(parts.workspace.parts.directory, path, size),
    );
  const target = toBytes((await readLive(parts, path, pace)).disk?.linkTarget ?? '');
  return parts.kept.keepBytes({ ...entry, size: target.length }, [target]);
}

/**
 * Writes corrupt files again as they were placed, not as they are recorded: so a repair makes no
 * revision, and takes no node ahead of its turn in a rollout.
 */
export async function mendDirectory(
  parts: InspectParts,
  checking: Checking,
  faults: readonly LiveFault[],
): Promise<Outcome[]> {
  const { workspace, content } = parts;
  const refusals = new Map<LiveFault, string>();
  const stillThere = (fault: LiveFault) => {
    const { placed, untouched } = statLive(parts, fault.item.relativePath);
    return untouched && sameContent(placed?.item, fault.item) ? placed?.item : undefined;
  };
  const lacking = await content.fetch(faults.map(({ item }) => item).filter(isFile));
  const ready: LiveFault[] = [];
  for (const fault of faults) {
    const error = lacking.get(fault.item.hash ?? '');
    try {
      if (error) refusals.set(fault, isDiskFault(error) ? causeOf(error) : NO_GOOD_COPY);
      else if (stillThere(fault)) {
        if (fault.readable) fault.kept ??= await keep(parts, checking, fault.item);
        ready.push(fault);
      }
    } catch (cause) {
      refusals.set(fault, `cannot keep the bad bytes: ${causeOf(cause)}`);
    }
    if (checking.pace.due) await checking.pace.rest();
  }

  const replace = async () => {
    const items = ready.flatMap((fault) => stillThere(fault) ?? []);
    const plans = Array.from(
      byDeployment(items, (item) => item.relativePath),
      ([deployment, some]) => ({
        deployment,
        targets: new Map(some.map((item) => [item.relativePath, item])),
        inPlace: true,
      }),
    );
    return (await workspace.stage(plans)).switchOver(() => undefined);
  };
  const failures =
    ready.length > 0 ? await inTurn(parts, checking.signal, replace) : new Map<string, Failure>();

  const outcomes: Outcome[] = [];
  const sound = new Set<string>();
  for (const fault of faults) {
    const { item, kept } = fault;
    const path = item.relativePath;
    const copy = await readLive(parts, path, checking.pace).catch(() => null);
    const failure = failures.get(deploymentOf(path));
    if (copy?.state === 'as-placed') {
      sound.add(path);
      const message = sameContent(copy.placed?.item, item)
        ? 'wrote it again from a good copy'
        : 'a change has replaced it meanwhile';
      outcomes.push({ mended: true, message, kept });
    } else {
      const cause =
        failure === 'edited' ? 'its deployment was edited meanwhile; try again' : failure?.message;
      const message =
        copy?.state === 'edited'
          ? EDITED
          : (refusals.get(fault) ?? cause ?? 'it is corrupt again; check the disk');
      outcomes.push({ mended: false, message, kept });
    }
  }
  workspace.damage.forget(sound);
  return outcomes;
}
