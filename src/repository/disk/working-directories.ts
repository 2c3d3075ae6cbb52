import type { Problem, Problems } from '../../base/problems.js';
import { workingDirectories } from './processes.js';

const MOST_NAMED = 3;

/** Lists the processes that a swap has left behind in an old tree, and returns the slots that hold any. */
export function listOccupants(
  displaced: readonly { readonly slot: string; readonly path: string }[],
  problems: Problems,
): Set<string> {
  // A slot's name is random, so it is found also as another mount namespace spells the path.
  const isIn = (directory: string, slot: string) => directory.includes(`/${slot}`);
  const all = workingDirectories((directory) => displaced.some(({ slot }) => isIn(directory, slot)));
  const occupied = new Set<string>();
  for (const { slot, path } of displaced) {
    const inside = all.filter((process) => isIn(process.path, slot));
    const named = inside.slice(0, MOST_NAMED).map(({ pid, command }) => `${command} (pid ${pid})`);
    const who =
      named.join(', ') + (inside.length > MOST_NAMED ? ` and ${inside.length - MOST_NAMED} more` : '');
    const problem: Problem = {
      code: 'working-directory',
      path,
      message: `the working directory of ${who} is in the old version, which was swapped out, so it does not see the new one; restart it, in hooks.afterApply from now on, or set "apply: in-place"`,
    };
    problems.set(`occupied ${slot}`, inside.length > 0 ? [problem] : []);
    if (inside.length > 0) occupied.add(slot);
  }
  return occupied;
}
