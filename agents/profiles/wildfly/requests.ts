import type { Stats } from 'node:fs';
import { identityOf } from '../../../src/repository/disk/content-directory.js';
import type { Markers } from './markers.js';

/** `behind`: the server is still at work on an earlier version of the same deployment. */
export type Progress = 'behind' | 'unanswered' | 'working' | 'done' | { readonly failure: string };

/** What the agent wants of the scanner for one deployment. Each `step` looks at the markers, and may write some. */
export interface Request {
  step(): Progress;
}

/** The scanner takes its markers away one by one before it writes `.failed`, and the text follows the file. */
const OUTCOME_MS = 2_000;

/**
 * The scanner reads a deployment after it has written `.isdeploying`, and removes whatever `.dodeploy` it
 * finds when it has the outcome. So an outcome is this version's only if `.dodeploy` was written while no
 * earlier version was under way.
 */
export class DeployRequest implements Request {
  #earlier: string | undefined;
  #deployedBefore: Stats | undefined;
  #isSure = false;
  #answeredAtMs: number | undefined;

  /** `wholeSinceMs` is the ctime from which this version has stood there, if that is known. */
  constructor(
    private readonly markers: Markers,
    private readonly name: string,
    wholeSinceMs = Infinity,
  ) {
    const progress = markers.progressOf(name);
    if (progress && progress.mtimeMs <= wholeSinceMs) this.#earlier = identityOf(progress);
    // Also if an earlier version is under way, as its marker may be left from a server that was killed.
    this.#ask();
  }

  #ask(): void {
    const { markers, name } = this;
    this.#deployedBefore = markers.get(name, 'deployed');
    this.#answeredAtMs = undefined;
    markers.add(name, 'dodeploy');
    // With both markers, a server that starts deploys it twice at once, and fails.
    markers.remove(name, 'failed');
  }

  step(): Progress {
    const { markers, name } = this;
    const progress = markers.progressOf(name);
    if (this.#earlier !== undefined) {
      if (progress && identityOf(progress) === this.#earlier) return 'behind';
      this.#earlier = undefined;
      this.#ask();
    }
    this.#isSure ||= progress !== undefined;
    if (progress ?? markers.get(name, 'pending')) return 'working';
    if (markers.get(name, 'dodeploy')) return 'unanswered';

    this.#answeredAtMs ??= performance.now();
    const isLate = performance.now() - this.#answeredAtMs > OUTCOME_MS;
    const [failed, deployed] = [markers.get(name, 'failed'), markers.get(name, 'deployed')];
    if (failed && this.#isSure) {
      const failure = markers.failureOf(name);
      return failure === '' && !isLate ? 'working' : { failure };
    }
    const before = this.#deployedBefore;
    if (!failed && deployed && (deployed.ino !== before?.ino || deployed.ctimeMs !== before.ctimeMs))
      return 'done';
    // A failure that was not seen to begin may be the earlier version's, whose `.isdeploying` goes first.
    if (failed ?? isLate) {
      this.#isSure = true;
      this.#ask();
    }
    return 'working';
  }
}

/** The scanner does not undeploy an exploded deployment just because it is gone, nor one that has failed. */
export class UndeployRequest implements Request {
  /** The count of scans when the markers last changed. */
  #from: number | undefined;
  #isNoticed = false;

  constructor(
    private readonly markers: Markers,
    private readonly name: string,
  ) {
    markers.remove(name, 'dodeploy');
    markers.remove(name, 'deployed');
  }

  step(): Progress {
    const { markers, name } = this;
    if (markers.get(name, 'isdeploying')) return 'behind';
    if (markers.get(name, 'isundeploying') ?? markers.get(name, 'pending')) return 'working';
    const [failed, deployed] = [markers.get(name, 'failed'), markers.get(name, 'deployed')];
    if (!failed && !deployed && markers.get(name, 'undeployed')) return 'done';
    // The scan that is counted first may have begun earlier, and the second has ended when the third begins.
    const count = markers.countScans();
    const scans = count - (this.#from ??= count);
    this.#isNoticed ||= scans > 0;
    // A scan clears `.failed` away itself, with what is left of the app, unless an earlier version had started.
    if (deployed ?? (failed && scans >= 3)) {
      markers.remove(name, deployed ? 'deployed' : 'failed');
      this.#from = count;
    } else if (scans >= 3) return 'done';
    return this.#isNoticed ? 'working' : 'unanswered';
  }
}
