import { deploymentOf } from '../path.js';
import type { Plan } from '../workspace.js';
import type { Activity } from './activity.js';
import type { BusyPaths } from './busy-paths.js';
import type { Hints } from './hints.js';
import type { ScannerParts } from './scanner.js';
import type { TemporaryFiles } from './temporary-files.js';

export interface HintRouterParts extends Pick<
  ScannerParts,
  'hints' | 'dataHints' | 'replica' | 'placement' | 'layout' | 'check' | 'settleMs'
> {
  readonly activity: Activity;
  readonly busy: BusyPaths;
  readonly temporaries: TemporaryFiles;
}

/** Turns word of a path into the right kind of hint, by what the path is: data, temporary, busy, or part of a release. */
export class HintRouter {
  constructor(private readonly parts: HintRouterParts) {}

  /** A guess, since word of a path does not say whether it is a directory. The scans hand over what is not theirs. */
  #hintsFor(path: string): Hints {
    const { replica, hints, dataHints } = this.parts;
    return replica.head !== null && replica.shares(path, path.includes('/')) ? dataHints : hints;
  }

  /** Something has happened to the path. Returns whether it may be a change to the content. */
  written(path: string): boolean {
    const { hints, layout, placement, check, temporaries, activity, busy } = this.parts;
    if (check.ignores(path, false) && check.ignores(path, true)) return false;
    const name = deploymentOf(path);
    if (layout.owns?.(name) && !placement.has(name)) return false;
    const guess = temporaries.guess(path);
    const temporary = guess && !placement.has(path) ? guess : null;
    const own = this.#hintsFor(path);
    // It may be a directory of that name.
    if (temporary === 'editor') own.aside(path, false);
    else if (own !== hints) own.touch(path);
    else {
      activity.note(path);
      const kind = temporary ?? busy.kindOf(path);
      if (kind) hints.aside(path, kind !== 'app');
      else hints.event(path);
    }
    return temporary !== 'editor';
  }

  /** A survey has found the path changed. Returns whether that is news. */
  differs(path: string): boolean {
    const own = this.#hintsFor(path);
    // Uploads may come all the time.
    const expected = own === this.parts.dataHints && own.get(deploymentOf(path))?.differs === true;
    own.differs(path);
    return !expected;
  }

  /** A plan has found the path other than it was placed. */
  inTheWay(path: string): void {
    this.#hintsFor(path).routine(path);
  }

  /** The agent has written these itself, each at and below its root. */
  applied(plans: readonly Plan[], rootOf: (plan: Plan) => string): void {
    const { activity, busy, settleMs } = this.parts;
    for (const plan of plans) {
      // Watches follow inodes, so new directories are watched only once a scan has been through them.
      const root = rootOf(plan);
      this.#hintsFor(root).routine(root, settleMs);
      // What another node saves again and again is not busy on this one.
      for (const path of [root, ...plan.targets.keys()])
        if (activity.of(path) && !busy.kindOf(path)) activity.forget(path);
    }
  }
}
