import { isBookkeeping } from '../bookkeeping.js';
import { samePatterns } from '../ignore-rules.js';
import { isLive, sameContent, type Item } from '../item.js';
import { fromRowOrNull, toRowOrNull, type ItemRow } from '../item-row.js';
import { jsonBytes } from '../../base/json-bytes.js';
import { LIMITS } from '../../base/limits.js';
import { deploymentOf } from '../path.js';
import { isShared, sharesOf, type Shares } from '../shared-paths.js';
import { sequenceOf, type Version } from '../version.js';
import type { Codec, Database, Table } from './database.js';
import { Line, thinned, type Link } from './line.js';
import { UNORDERED, type Revision, type Step } from './revision.js';

export interface Change {
  readonly path: string;
  readonly before: Item | null;
  readonly after: Item | null;
}

export interface StoredStep {
  readonly base: Version;
  readonly changes: readonly Change[];
}

/** What steps, given newest first, do together. */
export function composed(steps: Iterable<StoredStep>): Change[] {
  const net = new Map<string, Change>();
  for (const { changes } of steps)
    for (const change of changes)
      net.set(change.path, { ...(net.get(change.path) ?? change), before: change.before });
  return [...net.values()];
}

type StepRow = [base: Version, changes: [before: ItemRow | null, after: ItemRow | null][]];

export const STEP_CODEC: Codec<StoredStep, StepRow> = {
  encode: ({ base, changes }) => [
    base,
    changes.map(({ before, after }) => [toRowOrNull(before), toRowOrNull(after)]),
  ],
  decode: ([base, rows]) => ({
    base,
    changes: rows.map(([before, after]) => ({
      path: (after ?? before)?.[1] ?? '',
      before: fromRowOrNull(before),
      after: fromRowOrNull(after),
    })),
  }),
};

/** The small fields of a revision, by which it is searched for. */
export interface Outline extends Pick<
  Revision,
  | 'id'
  | 'number'
  | 'parents'
  | 'previous'
  | 'founding'
  | 'cause'
  | 'minor'
  | 'deployments'
  | 'request'
  | 'origin'
  | 'gated'
> {
  readonly undoes?: Version;
  readonly hasLosers: boolean;
}

function outlineOf(revision: Revision): Outline {
  const { id, number, parents, previous, founding, cause, minor, deployments } = revision;
  const { request, origin, gated, undoes, losers } = revision;
  return {
    id,
    number,
    parents,
    previous,
    founding,
    cause,
    minor,
    deployments,
    request,
    origin,
    gated,
    undoes: undoes?.id,
    hasLosers: losers.length > 0,
  };
}

/** Orders keys by revision number. */
function keyOf(id: Version): string {
  const dash = id.indexOf('-');
  return `${id.slice(dash + 1).padStart(12, '0')}-${id.slice(0, dash)}`;
}

/** The revisions that this node still remembers, and the steps by which its own records moved. */
export class History {
  readonly line: Line;
  readonly #revisions: Table<Revision>;
  readonly #steps: Table<StoredStep>;
  /** By key. */
  readonly #outlines = new Map<string, Outline>();
  #sorted?: readonly Outline[];
  /** Since the outlines were read, so a transaction that fails may have left them wrong. */
  #written = false;
  /** Each side of a partition may have rolled a revision back. */
  readonly #undoings = new Map<Version, Version[]>();
  readonly #bytes = new WeakMap<Outline, number>();
  readonly #cancelling = new WeakMap<Link, { first: Link; cancels: boolean }>();
  #shared?: { patterns: readonly string[]; shares: Shares };

  constructor(
    private readonly database: Database,
    private readonly headId: () => Version | null,
  ) {
    this.#revisions = database.table('revisions');
    this.#steps = database.table('steps', STEP_CODEC);
    this.line = new Line(database, (id) => {
      const step = this.stepTo(id);
      const revision = step && this.get(id);
      return revision && this.#linkOf(revision, step);
    });
    const read = () => {
      this.#written = false;
      this.#outlines.clear();
      this.#undoings.clear();
      this.#sorted = undefined;
      for (const revision of this.#revisions.values()) this.#index(revision);
    };
    read();
    database.onAbort(() => this.#written && read());
  }

  #index(revision: Revision): void {
    const outline = outlineOf(revision);
    this.#outlines.set(keyOf(revision.id), outline);
    const newest = this.#sorted?.[0];
    this.#sorted =
      newest && newest.number < outline.number ? [outline].concat(this.#sorted ?? []) : undefined;
    const { id: undone } = revision.undoes ?? {};
    if (undone) this.#undoings.set(undone, [...(this.#undoings.get(undone) ?? []), revision.id]);
  }

  /** By the rules of its time. Removing a deployment is never minor. */
  #isMinor({ path, before, after }: Change, { ignore: { shared: patterns = [] } }: Revision): boolean {
    if (isBookkeeping(path)) return true;
    if (patterns.length === 0 || (!path.includes('/') && !isLive(after))) return false;
    if (!this.#shared || !samePatterns(this.#shared.patterns, patterns))
      this.#shared = { patterns, shares: sharesOf(patterns) };
    return isShared(this.#shared.shares, after ?? before);
  }

  #linkOf(revision: Revision, { base, changes }: StoredStep): Link {
    const { id, number, founding, parents, minor, cause } = revision;
    if (sequenceOf(base) >= number || (this.outline(base)?.founding ?? founding).id !== founding.id)
      return { id, base: null, deployments: [] };
    // The step of a node that skipped revisions, or was on the other side of a merge, is more than its revision says.
    const isOwn = base === parents[0];
    const isOrdered = isOwn && !UNORDERED.includes(cause);
    const deployments = new Set<string>();
    for (const change of isOwn && minor ? [] : changes) {
      const name = deploymentOf(change.path);
      if (!deployments.has(name) && (isOrdered || !this.#isMinor(change, revision))) deployments.add(name);
    }
    return { id, base, deployments: [...deployments] };
  }

  add(revision: Revision, step?: StoredStep): void {
    this.#written = true;
    this.#revisions.put(keyOf(revision.id), revision);
    if (step) {
      const link = this.#linkOf(revision, step);
      if (link.base === null && step.base === this.headId()) this.line.restart();
      // A store may give a step back, but the line goes on below the whole run that was dropped.
      if (!this.line.get(revision.id)?.dropped) this.line.put(link);
      this.#steps.put(keyOf(revision.id), step);
    }
    this.#index(revision);
  }

  get(id: Version | null | undefined): Revision | undefined {
    return id ? this.#revisions.get(keyOf(id)) : undefined;
  }

  /** The revision that took `id` back after it failed its rollout. */
  undoing(id: Version): Revision | undefined {
    return this.get(this.#undoings.get(id)?.find((each) => this.#revisions.has(keyOf(each))));
  }

  outline(id: Version): Outline | undefined {
    return this.#outlines.get(keyOf(id));
  }

  /** Newest first. A revision may weigh a megabyte, so what looks at all of history looks at these. */
  outlines(): readonly Outline[] {
    this.#sorted ??= [...this.#outlines].sort(([a], [b]) => (a < b ? 1 : -1)).map(([, outline]) => outline);
    return this.#sorted;
  }

  /** From where `id` is or was. */
  outlinesFrom(id?: Version): readonly Outline[] {
    return id === undefined ? this.outlines() : this.outlines().filter((each) => keyOf(each.id) <= keyOf(id));
  }

  newestFirst(): Iterable<Revision> {
    return this.#revisions.values({ reverse: true });
  }

  /** Where its step starts; null if this node holds none. */
  baseOf(id: Version): Version | null {
    const link = this.line.get(id);
    return (link?.dropped ? null : link?.base) ?? this.stepTo(id)?.base ?? null;
  }

  hasStep(id: Version): boolean {
    return this.#steps.has(keyOf(id));
  }

  /** Undefined for a revision that this node skipped, started from or has dropped. */
  stepTo(id: Version): StoredStep | undefined {
    return this.#steps.get(keyOf(id));
  }

  changesOf(id: Version): readonly Change[] | undefined {
    return this.stepTo(id)?.changes;
  }

  /** The steps from `since` to `head`, oldest first; null if this node did not come that way or forgot it, or if they pass a limit. */
  stepsBetween(
    since: Version,
    head: Version,
    maxChanges: number,
    maxRevisionBytes: number = LIMITS.historyBytesSent,
  ): Step[] | null {
    const steps: Step[] = [];
    let count = 0;
    let revisionBytes = 0;
    for (let id = head; id !== since;) {
      const revision = this.#revisions.get(keyOf(id));
      const step = this.#steps.get(keyOf(id));
      if (!revision || !step || (count += step.changes.length + 1) > maxChanges) return null;
      if ((revisionBytes += jsonBytes(revision)) > maxRevisionBytes && steps.length > 0) return null;
      steps.push({ revision, changes: new Map(step.changes.map(({ path, after }) => [path, after])) });
      id = step.base;
    }
    return steps.reverse();
  }

  /** Of the revision as it is stored. */
  bytesOf(id: Version): number {
    const outline = this.outline(id);
    if (!outline) return 0;
    const bytes = this.#bytes.get(outline) ?? jsonBytes(this.get(id) ?? null);
    this.#bytes.set(outline, bytes);
    return bytes;
  }

  /** The undoing of a failed revision, or the revision that an undoing takes back. */
  partnerOf(id: Version): Version | undefined {
    const partner = this.outline(id)?.undoes ?? this.#undoings.get(id)?.find((each) => this.outline(each));
    return partner !== undefined && this.outline(partner) ? partner : undefined;
  }

  /** Whether its step and its partner's together change no release. An undoing may go back further, or only in part. */
  cancels(id: Version): boolean {
    const partner = this.partnerOf(id);
    if (partner === undefined) return false;
    const [failed, undoing] = this.outline(id)?.undoes ? [partner, id] : [id, partner];
    const [first, last] = [this.line.get(failed), this.line.get(undoing)];
    if (!first || !last || first.dropped || last.dropped) return false;
    const known = this.#cancelling.get(last);
    if (known?.first === first) return known.cancels;
    const revision = this.get(undoing);
    const net = composed([this.stepTo(undoing), this.stepTo(failed)].filter((step) => step !== undefined));
    const cancels =
      revision !== undefined &&
      net.every((change) => sameContent(change.before, change.after) || this.#isMinor(change, revision));
    this.#cancelling.set(last, { first, cancels });
    return cancels;
  }

  /** The line from `id` down, as it is once the steps that are `going` have gone and only the revisions `staying` are left. */
  thinnedFrom(id: Version | null, going: ReadonlySet<Version>, staying: readonly Outline[]) {
    const line = this.line.from(id);
    const leaving = new Set(line.flatMap((link) => (going.has(link.id) ? link.id : [])));
    const anchors = new Set(staying.flatMap((outline) => [outline.id, outline.previous]));
    const cancels = (each: Version) => leaving.has(this.partnerOf(each) ?? '') && this.cancels(each);
    return { line, ...thinned(line, leaving, cancels, anchors) };
  }

  /** Those that are `spared` lose only their step, and stay in the list. */
  drop(ids: readonly Version[], spared: ReadonlySet<Version | null | undefined> = new Set()): void {
    if (ids.length === 0) return;
    const going = new Set(ids);
    const staying = this.outlines().filter(({ id }) => !going.has(id) || spared.has(id));
    const { line, links, named } = this.thinnedFrom(this.headId(), going, staying);
    const linked = new Set(links.map(({ id }) => id));
    this.database.transaction(() => {
      this.#written = true;
      for (const id of [...ids, ...line.map((link) => link.id)]) if (!linked.has(id)) this.line.delete(id);
      for (const link of links) this.line.put(link);
      this.line.raise({ named: [...named], others: 0 });
      this.line.forgetNames(links);
      for (const id of ids) {
        this.#steps.delete(keyOf(id));
        if (!spared.has(id)) this.#unindex(id);
      }
      this.#sorted = staying;
    });
  }

  #unindex(id: Version): void {
    const undone = this.outline(id)?.undoes ?? '';
    const others = this.#undoings.get(undone)?.filter((each) => each !== id) ?? [];
    if (others.length > 0) this.#undoings.set(undone, others);
    else this.#undoings.delete(undone);
    this.#revisions.delete(keyOf(id));
    this.#outlines.delete(keyOf(id));
  }
}
