import type { RepositoryItemMetadata } from './item.js';

/** The items of a content directory, tombstones included, by relative path. */
export class RepositoryContentMetadata implements Iterable<RepositoryItemMetadata> {
  readonly #items = new Map<string, RepositoryItemMetadata>();

  constructor(items: Iterable<RepositoryItemMetadata> = []) {
    for (const item of items) this.set(item);
  }

  get size(): number {
    return this.#items.size;
  }

  get(path: string): RepositoryItemMetadata | undefined {
    return this.#items.get(path);
  }

  set(item: RepositoryItemMetadata): this {
    this.#items.set(item.relativePath, item);
    return this;
  }

  delete(path: string): boolean {
    return this.#items.delete(path);
  }

  [Symbol.iterator](): Iterator<RepositoryItemMetadata> {
    return this.#items.values();
  }
}
