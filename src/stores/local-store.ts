import { forEachPaced, type Clock } from '../base/clock.js';
import type { Database } from '../repository/index/database.js';
import type { Replica } from '../repository/index/replica.js';
import type { Item } from '../repository/item.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { StoredObject } from '../repository/store/objects.js';
import type { Version } from '../repository/version.js';
import {
  rolloutFields,
  rolloutsIn,
  storeMoved,
  type RevisionStore,
  type StoreCommit,
  type StoreHead,
} from './revision-store.js';

/** The node's own index and packs, as the first store of the chain. */
export class LocalStore implements RevisionStore {
  constructor(
    private readonly parts: { replica: Replica; store: ContentStore; database: Database; clock: Clock },
  ) {}

  get #head(): StoreHead | null {
    const { head: revision, seen, rollouts } = this.parts.replica;
    return (
      revision && {
        generation: revision.number,
        revision,
        seen,
        ...rolloutFields(revision.id, rollouts.terms),
      }
    );
  }

  head() {
    return Promise.resolve(this.#head);
  }

  async load() {
    const head = this.#head;
    const records: Item[] = [];
    await forEachPaced(this.parts.clock, this.parts.replica.all(), (item) => records.push(item));
    return { head, records };
  }

  revisions() {
    const { history } = this.parts.replica;
    return Promise.resolve(history.outlines().map(({ id }) => ({ id, stepped: history.hasStep(id) })));
  }

  revision(id: Version) {
    return Promise.resolve(this.parts.replica.history.get(id));
  }

  step(id: Version) {
    return Promise.resolve(this.parts.replica.history.stepTo(id));
  }

  async commit(from: StoreHead | null, { head, changes, history, dropped }: StoreCommit): Promise<void> {
    const { replica, store, database } = this.parts;
    const rollouts = await rolloutsIn(head, (id) =>
      Promise.resolve(history.find((entry) => entry.revision.id === id)?.step),
    );
    await store.flush();
    if (replica.headId !== (from?.revision.id ?? null)) throw storeMoved();
    const { revision, seen } = head;
    const alongside = () => {
      for (const entry of history) replica.history.add(entry.revision, entry.step);
      replica.history.drop(dropped);
    };
    if (revision.id === replica.headId) {
      return database.transaction(() => {
        replica.purge([...changes.keys()].flatMap((path) => replica.get(path) ?? []));
        alongside();
      });
    }
    replica.advance(replica.headId, [{ revision, changes }], { seen, rollouts, alongside });
  }

  lacking(hashes: readonly string[]) {
    return Promise.resolve(hashes.filter((hash) => !this.parts.store.has(hash)));
  }

  get(hashes: readonly string[]) {
    return Promise.resolve(hashes.flatMap((hash) => this.parts.store.read(hash, true) ?? []));
  }

  async put(objects: readonly StoredObject[]): Promise<void> {
    const { store } = this.parts;
    await store.room();
    store.addMissing(objects);
  }

  async hashes(): Promise<string[]> {
    await this.parts.store.flush();
    const objects = [...this.parts.store.objects()];
    return objects.sort((a, b) => Number(b.isList) - Number(a.isList)).map(({ hash }) => hash);
  }

  remove(hashes: readonly string[]): Promise<void> {
    return this.parts.store.remove(hashes);
  }

  close(): Promise<void> {
    return this.parts.store.flush();
  }
}
