import { DeploysyncError } from '../../base/errors.js';
import { ignoreRules, rulesOf, samePatterns, type Ignores, type PathRules } from '../ignore-rules.js';
import { isDirectory, isLive, pathOfItem, type Item } from '../item.js';
import { fromRow, toRow } from '../item-row.js';
import { codeAmong, sharesOf, type Shares } from '../shared-paths.js';
import { hasSeen, seenOf, unionOf, type Seen, type Version } from '../version.js';
import { below, Cell, NO_ROWS, type Database, type Snapshot, type Table } from './database.js';
import { History, type Change } from './history.js';
import { Knowledge } from './knowledge.js';
import { Pending } from './pending.js';
import type { Revision, Step } from './revision.js';
import { OpenRollouts, type OpenRollout } from './open-rollouts.js';
import { RecordLoad } from './record-load.js';
import { count, noTotals, type Totals } from './totals.js';

interface State {
  readonly head: Revision | null;
  readonly seen: Seen;
  readonly totals: Totals;
  readonly refoundings: number;
  readonly forgotten: Seen;
}

function including(seen: Seen, version: Version | undefined): Seen {
  return version === undefined || hasSeen(seen, version) ? seen : unionOf(seen, seenOf(version));
}

/**
 * This node's copy of the cluster's records. Two replicas with the same head hold the same
 * records, purged tombstones aside. What the content directory holds is in `Placement`.
 */
export class Replica {
  readonly history: History;
  readonly pending: Pending;
  readonly rollouts: OpenRollouts;
  readonly #records: Table<Item>;
  readonly #state: Cell<State>;
  readonly #listeners: ((revision: Revision) => void)[] = [];
  #load?: RecordLoad;
  #knowledge?: { head: Revision | null; value: Knowledge };
  #rules?: { patterns: readonly string[]; ignores: Ignores };
  #shared?: { patterns: readonly string[]; shares: Shares };

  /** The configured rules hold only until the cluster is founded. `serverFiles` are node-local whatever its rules. */
  constructor(
    private readonly database: Database,
    private readonly configuredIgnore: readonly string[],
    private readonly serverFiles?: Ignores,
    private readonly configuredShared?: readonly string[],
  ) {
    this.history = new History(database, () => this.headId);
    this.pending = new Pending(database, (name) => [
      name,
      ...below(this.#records, name, (item) => (item.directory ? item.relativePath : null)).map(pathOfItem),
    ]);
    this.rollouts = new OpenRollouts(database);
    this.#records = database.table('records', { encode: toRow, decode: fromRow });
    this.#state = new Cell<State>(database, 'replica', {
      head: null,
      seen: {},
      totals: noTotals(),
      refoundings: 0,
      forgotten: {},
    });
  }

  get head(): Revision | null {
    return this.#state.value.head;
  }

  get headId(): Version | null {
    return this.head?.id ?? null;
  }

  get seen(): Seen {
    return this.#state.value.seen;
  }

  /** `seen`, with what other sites have sent. */
  get knowledge(): Knowledge {
    const { head, seen } = this;
    if (this.#knowledge?.head !== head)
      this.#knowledge = { head, value: Knowledge.ofReplica(seen, head?.gaps) };
    return this.#knowledge.value;
  }

  /** Records up to these versions may be gone without a tombstone, so a site that lacks any must be shown all. */
  get forgotten(): Seen {
    return this.#state.value.forgotten;
  }

  /** How often this node has given its history up for an earlier founded one. */
  get refoundings(): number {
    return this.#state.value.refoundings;
  }

  get totals(): Readonly<Totals> {
    return this.#state.value.totals;
  }

  /** Those in force. */
  get rules(): PathRules {
    return (
      this.head?.ignore ?? rulesOf({ ignore: this.configuredIgnore, sharedPaths: this.configuredShared })
    );
  }

  get sharesAny(): boolean {
    return (this.rules.shared?.length ?? 0) > 0;
  }

  /** The same function for as long as `sharedPaths` is the same. */
  get shares(): Shares {
    const { shared: patterns = [] } = this.rules;
    if (!this.#shared || !samePatterns(this.#shared.patterns, patterns))
      this.#shared = { patterns, shares: sharesOf(patterns) };
    return this.#shared.shares;
  }

  /** The same function for as long as the rules in force are the same. */
  get ignores(): Ignores {
    const { patterns } = this.rules;
    if (!this.#rules || !samePatterns(this.#rules.patterns, patterns)) {
      const [rules, { serverFiles }] = [ignoreRules(patterns), this];
      const ignores: Ignores = serverFiles
        ? (path, directory) => serverFiles(path, directory) || rules(path, directory)
        : rules;
      this.#rules = { patterns, ignores };
    }
    return this.#rules.ignores;
  }

  get(path: string): Item | null {
    return (this.head && this.#records.get(path)) ?? null;
  }

  all(): Iterable<Item> {
    return this.head ? this.#records.values() : [];
  }

  snapshot(): Snapshot<Item> {
    return this.head ? this.#records.snapshot() : NO_ROWS;
  }

  /** For a replica that has no head. It ends any earlier load. */
  beginLoad(): RecordLoad {
    if (this.head) throw new DeploysyncError('moved', 'the records changed meanwhile');
    if (this.#load) this.#load.overtaken = true;
    return (this.#load = new RecordLoad(this.database, this.#records));
  }

  /** The names of those that are live. */
  deployments(): string[] {
    return this.head ? this.#records.children('').filter(isLive).map(pathOfItem) : [];
  }

  /** The live items at and below `path`, parents first. */
  subtree(path: string): Item[] {
    const root = this.get(path);
    if (!isLive(root)) return [];
    return [
      root,
      ...below(this.#records, path, (item) => (isDirectory(item) ? item.relativePath : null)).filter(isLive),
    ];
  }

  onAdvance(listener: (revision: Revision) => void): void {
    this.#listeners.push(listener);
  }

  /**
   * Moves the head by `steps`, unless it has left `from` since the caller looked.
   * `seen` replaces what the steps would add up to; `alongside` joins the transaction.
   * `load` has the records that lie below the first step's.
   * `rollouts` are open afterwards. Any other stays open unless the steps undo it, or change more than the data in its deployments.
   */
  advance(
    from: Version | null,
    steps: readonly Step[],
    options: {
      seen?: Seen;
      alongside?: () => void;
      rollouts?: readonly OpenRollout[];
      load?: RecordLoad;
    } = {},
  ): void {
    if (this.headId !== from) throw new DeploysyncError('moved', 'the records changed meanwhile');
    const { rollouts = [], load } = options;
    load?.requireCurrent();
    if (this.#load) this.#load.overtaken = true;
    this.database.transaction(() => {
      let { head, seen, refoundings, forgotten } = this.#state.value;
      const totals = { ...(load ?? this).totals };
      if (load) this.pending.addWhole(load.deployments);
      else if (!head) this.#records.clear();
      const unseen = rollouts.filter(({ id }) => !hasSeen(seen, id));
      for (const step of steps) {
        const released = head && this.sharesAny ? codeAmong(step.changes, this) : undefined;
        const changes = this.#write(step, totals, head === null);
        this.history.add(step.revision, head ? { base: head.id, changes } : undefined);
        this.pending.add(
          changes.map((change) => change.path),
          released ?? undefined,
        );
        for (const { before, after } of changes)
          if (!after) forgotten = including(forgotten, before?.version);
        const refounds = head !== null && head.founding.id !== step.revision.founding.id;
        if (refounds) refoundings += 1;
        const ended = refounds
          ? this.rollouts.terms
          : this.rollouts.touchedBy(released ?? step.changes.keys());
        const ids = [...ended.map(({ id }) => id), step.revision.undoes?.id ?? ''];
        this.rollouts.close(ids.filter((id) => !rollouts.some((open) => open.id === id)));
        head = step.revision;
        seen = unionOf(seen, head.saw);
      }
      // Of a history that it takes over whole, a node cannot tell what was purged.
      if (options.seen) forgotten = Knowledge.ofReplica(options.seen).data.seen;
      this.#state.set({ head, seen: options.seen ?? seen, totals, refoundings, forgotten });
      for (const rollout of rollouts) this.rollouts.open(rollout);
      for (const { rollbackRecords } of unseen) this.pending.add(rollbackRecords.keys());
      options.alongside?.();
    });
    for (const { revision } of steps) for (const listener of this.#listeners) listener(revision);
  }

  #write(step: Step, totals: Totals, empty: boolean): Change[] {
    const changes: Change[] = [];
    for (const [path, after] of step.changes) {
      const before = empty ? null : (this.#records.get(path) ?? null);
      if (after) this.#records.put(path, after);
      else if (before) this.#records.delete(path);
      else continue;
      count(totals, before, -1);
      count(totals, after, 1);
      changes.push({ path, before, after });
    }
    return changes;
  }

  /** Mends a damaged record, inside a transaction. It is no revision: the head stands for it already, and the totals have counted it. */
  correct(path: string, item: Item | null): void {
    if (item) this.#records.put(path, item);
    else this.#records.delete(path);
  }

  /** Forgetting a tombstone is no revision: `seen` still proves the removal. */
  purge(tombstones: readonly Item[]): void {
    if (tombstones.length === 0) return;
    this.database.transaction(() => {
      const totals = { ...this.totals };
      let { forgotten } = this;
      for (const { relativePath, version } of tombstones) {
        const record = this.get(relativePath);
        if (!record?.removed || record.version !== version) continue;
        this.#records.delete(relativePath);
        count(totals, record, -1);
        forgotten = including(forgotten, version);
      }
      this.#state.set({ ...this.#state.value, totals, forgotten });
    });
  }
}
