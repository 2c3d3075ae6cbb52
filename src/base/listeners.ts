/** Those who want to hear of something. None may count on its place among the others. */
export class Listeners<Args extends unknown[] = []> {
  readonly #all: ((...args: Args) => void)[] = [];

  add(listener: (...args: Args) => void): void {
    this.#all.push(listener);
  }

  tell(...args: Args): void {
    for (const listener of this.#all) listener(...args);
  }
}
