import { forEachPaced, type Clock } from '../base/clock.js';
import { DeploysyncError } from '../base/errors.js';
import type { Knowledge } from '../repository/index/knowledge.js';
import type { Replica } from '../repository/index/replica.js';
import type { Revision } from '../repository/index/revision.js';
import type { Item } from '../repository/item.js';

interface Entry extends Pick<Item, 'relativePath' | 'version' | 'removed'> {
  readonly sinceMs: number;
}

export interface Summary {
  readonly queue: number;
  readonly tombstones: number;
  readonly queuedAt: number | null;
}

/** More revisions than this between two looks, and the records are read through again. */
const MOST_UNREAD = 1000;

/**
 * The records that another site has not seen. The records are the durable queue, one entry a path
 * however often it changed; this is an index of them, so that a change costs no pass over all.
 */
export class Backlog {
  summary: Summary = { queue: 0, tombstones: 0, queuedAt: null };
  readonly #entries = new Map<string, Entry>();
  #base?: Knowledge;
  #unread: Revision[] = [];
  #forgotten = 0;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(private readonly parts: { replica: Replica; clock: Clock }) {
    parts.replica.onAdvance((revision) => {
      if (this.#base && this.#unread.push(revision) > MOST_UNREAD) this.#clear();
    });
  }

  /** Frees the index, on a node that is not the master. */
  forget(): void {
    this.#forgotten += 1;
    this.#clear();
  }

  #clear(): void {
    this.#base = undefined;
    this.#unread = [];
    this.#entries.clear();
  }

  isLevelWith(knowledge: Knowledge): boolean {
    return this.#base === knowledge && this.#unread.length === 0;
  }

  /** The paths of the records that `knowledge` lacks, as they are when it resolves. */
  against(knowledge: Knowledge): Promise<string[]> {
    const paths = this.#turn.then(async () => {
      if (!this.isLevelWith(knowledge)) await this.#update(knowledge);
      return [...this.#entries.keys()];
    });
    this.#turn = paths.catch(() => undefined);
    return paths;
  }

  #note(knowledge: Knowledge, path: string, item: Item | null, time: number): void {
    if (!item || knowledge.has(item)) return void this.#entries.delete(path);
    const { sinceMs = time } = this.#entries.get(path) ?? {};
    this.#entries.set(path, { relativePath: path, version: item.version, removed: item.removed, sinceMs });
  }

  async #update(knowledge: Knowledge): Promise<void> {
    const { replica, clock } = this.parts;
    const { history } = replica;
    const forgotten = this.#forgotten;
    while (
      !this.#base ||
      !knowledge.covers(this.#base) ||
      this.#unread.some(({ id }) => !history.hasStep(id))
    ) {
      if (forgotten !== this.#forgotten)
        throw new DeploysyncError('not-master', 'this node is no longer the master');
      this.#clear();
      this.#base = knowledge;
      await forEachPaced(clock, replica.all(), (item) =>
        this.#note(knowledge, item.relativePath, item, item.recordedAt ?? item.timestamp),
      );
    }
    this.#base = knowledge;
    for (const { id, time } of this.#unread.splice(0))
      for (const { path } of history.changesOf(id) ?? [])
        this.#note(knowledge, path, replica.get(path), time);
    let [tombstones, queuedAt] = [0, Infinity];
    for (const [path, entry] of this.#entries) {
      if (knowledge.has(entry)) this.#entries.delete(path);
      else [tombstones, queuedAt] = [tombstones + Number(entry.removed), Math.min(queuedAt, entry.sinceMs)];
    }
    this.summary = { queue: this.#entries.size, tombstones, queuedAt: queuedAt < Infinity ? queuedAt : null };
  }
}
