import type { Log } from '../../base/log.js';
import type { Problems } from '../../base/problems.js';
import type { Work } from './swap-plan.js';

const ACCEPT = 'or set "apply: in-place" to accept that';
const MIXED = 'so its files were replaced one by one, and versions mixed for a moment';
const MESSAGES = {
  volume: `a volume in it cannot be moved, ${MIXED}; mount it elsewhere, ${ACCEPT}`,
  layers: `it comes from a lower layer of an overlay filesystem, as from a container's image, and cannot be moved, ${MIXED}; put the content on a volume, mount the overlay with redirect_dir=on, ${ACCEPT}`,
};

/** Says where a switch was less than it should be. A problem stays until a switch of that kind goes better. */
export function reportShortfalls(
  { plan: { deployment, targets }, swaps, obstacle }: Work,
  { problems, log, inPlace }: { problems: Problems; log: Log; inPlace: boolean },
): void {
  const removed = targets.get(deployment) === null;
  const exchanged = swaps.find(({ way }) => way === 'exchange');
  if (obstacle && !removed)
    problems.report(`exchange ${deployment}`, 'not-atomic', MESSAGES[obstacle], deployment);
  else if (removed || exchanged?.old?.isDirectory()) problems.clear(`exchange ${deployment}`);
  if (!inPlace && swaps.some(({ way }) => way === 'two-renames'))
    problems.report(
      'exchange',
      'not-atomic',
      'directories cannot be exchanged here, so each is replaced by two renames, and is missing for an instant; "deploysync doctor" names the cause',
    );
  for (const { path } of swaps.filter(({ way }) => way === 'piecemeal'))
    log.warn(
      { path },
      'it comes from a lower layer of an overlay filesystem, so it was removed file by file',
    );

  const [loss] = swaps.flatMap(({ firstLoss }) => firstLoss ?? []);
  if (loss)
    problems.report(
      `attributes ${deployment}`,
      'attributes-lost',
      `the new version lacks ${loss.what}, and so may others in its deployment; set that again, and run the agent as root, or as a member of the files' group`,
      loss.path,
    );
  else problems.clear(`attributes ${deployment}`);
}
