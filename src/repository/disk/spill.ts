import { isDiskFault } from '../../base/errors.js';
import { LIMITS } from '../../base/limits.js';
import { place, type Placed } from '../index/placement.js';
import type { Edit, Overflow } from '../workspace.js';
import { pauseFor } from './bursts.js';
import { placeDirectories, UserWrites } from './durable.js';
import { FindingsReader } from './findings-reader.js';
import type { Hint } from './hints.js';
import type { Round, ScannerParts } from './scanner.js';
import type { Finding } from './survey.js';

/** Less of a page is not worth the syncs. */
const LEAST_SHARE = 1 / 64;

/**
 * Keeps a survey of a large new deployment from holding all that it finds. What is quiet and can be read is stored
 * and placed at once. The rest stays among the findings, where it holds the deployment back by the usual rules.
 */
export class Spill {
  /** The findings before this index have had their chance. */
  #settled = 0;
  #failed = false;

  constructor(
    private readonly parts: ScannerParts,
    private readonly round: Round,
    private readonly hint: Hint,
    private readonly overflow: Overflow,
  ) {}

  /** For a survey to call as it goes. */
  readonly ifFull = (findings: Finding[]): Promise<void> | undefined =>
    findings.length - this.#settled > LIMITS.itemsPerPage ? this.#spill(findings) : undefined;

  /** Many small deployments add up too. */
  async atTheEnd(findings: Finding[]): Promise<void> {
    const { round } = this;
    const isMuch = round.held + findings.length > LIMITS.itemsPerPage;
    if (isMuch && findings.length - this.#settled > 1 + LEAST_SHARE * LIMITS.itemsPerPage)
      await this.#spill(findings);
    round.held += findings.length;
  }

  async #spill(findings: Finding[]): Promise<void> {
    // A directory that was left out would leave those below it without a parent.
    if (this.#failed) return;
    const { store, database, placement, check, settleMs } = this.parts;
    const { surveyor } = this.round;
    // The last one stays, so that the deployment is still seen to have a change. A removal must go with its directory's.
    const page = findings.slice(this.#settled, findings.at(-1)?.observed ? -1 : undefined);
    const isQuiet = ({ observed }: Finding) =>
      !observed ||
      observed.type === 'directory' ||
      Math.abs(Date.now() - observed.ctimeMs) > pauseFor(settleMs);
    const left = new Set(page.filter((finding) => !isQuiet(finding)));
    // The latest change stays too, since it tells whether the others came with a busy file.
    const files = page.filter((finding) => finding.observed?.type === 'file' && !left.has(finding));
    if (files.length > 0)
      left.add(files.reduce((latest, each) => (each.changedAt > latest.changedAt ? each : latest)));
    const quiet = page.filter((finding) => !left.has(finding));
    try {
      const [stored, writes] = [store.beginWrite(), new UserWrites(surveyor, check.volumes.directories)];
      const refreshed = new Map<string, Placed | null>();
      const directories = await writes.add(quiet, []);
      const edits = await this.#read(quiet, refreshed, left);
      surveyor.tree.release();
      const [stamped] = await Promise.all([writes.finish(check.incidents), stored.flush()]);
      database.transaction(() => {
        this.overflow.place(this.hint.deployment, edits);
        refreshed.forEach((placed, path) => place(placement, path, placed));
        placeDirectories(placement, directories);
        stamped(directories.get(''));
      });
      findings.splice(this.#settled, page.length, ...page.filter((finding) => left.has(finding)));
      this.#settled += left.size;
    } catch (error) {
      // The ordinary scan meets it again, and lists it for this deployment alone.
      if (!isDiskFault(error)) throw error;
      this.#failed = true;
    } finally {
      surveyor.tree.release();
    }
  }

  /** What cannot be read goes in `left`. */
  async #read(findings: readonly Finding[], refreshed: Map<string, Placed | null>, left: Set<Finding>) {
    const edits: Edit[] = [];
    for (let runs = [findings], run; (run = runs.shift());) {
      const reader = new FindingsReader(
        { ...this.parts, ...this.round, refreshed, suspected: false },
        this.hint,
      );
      try {
        edits.push(...(await reader.read(run)));
      } catch (error) {
        this.parts.signal.throwIfAborted();
        const at = run.findIndex(({ path }) => path === reader.path);
        const culprit = run[at];
        if (!culprit || isDiskFault(error)) throw error;
        left.add(culprit);
        runs = [run.slice(0, at), run.slice(at + 1), ...runs];
      }
    }
    return edits;
  }
}
