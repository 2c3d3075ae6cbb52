export type Secrets = readonly [string, ...string[]];

/** The secrets in force: the first is used, and all are accepted. There are several during a rotation. */
export class Keyring {
  readonly #listeners = new Set<() => void>();
  #secrets: Secrets;

  constructor(secrets: Secrets) {
    this.#secrets = secrets;
  }

  get secrets(): Secrets {
    return this.#secrets;
  }

  get first(): string {
    return this.#secrets[0];
  }

  replace(secrets: Secrets): void {
    this.#secrets = secrets;
    for (const listener of this.#listeners) listener();
  }

  /** Returns the function that ends the listening. */
  onChange(listener: () => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }
}
