import type { Bytes } from './entries.js';

/** Takes counted pieces from a stream of bytes. */
export class ByteReader {
  readonly #source: AsyncIterator<Buffer, unknown> | Iterator<Buffer, unknown>;
  #held: Buffer = Buffer.alloc(0);

  /** `endedEarly` makes the error for a stream that ends within a piece. */
  constructor(
    source: Bytes,
    private readonly endedEarly: () => Error,
  ) {
    this.#source =
      Symbol.asyncIterator in source ? source[Symbol.asyncIterator]() : source[Symbol.iterator]();
  }

  /** At least `length` of the next bytes, or all that are left. They are not used up. */
  async peek(length: number): Promise<Buffer> {
    while (this.#held.length < length) {
      const { done, value } = await this.#source.next();
      if (done) break;
      this.#held = this.#held.length === 0 ? value : Buffer.concat([this.#held, value]);
    }
    return this.#held;
  }

  /** The next `length` bytes, or with none given all that are left. */
  async *stream(length = Infinity): AsyncGenerator<Buffer> {
    for (let left = length; left > 0;) {
      const piece = (await this.peek(1)).subarray(0, left);
      if (piece.length === 0 && length === Infinity) return;
      if (piece.length === 0) throw this.endedEarly();
      this.#held = this.#held.subarray(piece.length);
      left -= piece.length;
      yield piece;
    }
  }

  async skipRest(): Promise<void> {
    while ((await this.peek(1)).length > 0) this.#held = Buffer.alloc(0);
  }

  async read(length: number): Promise<Buffer> {
    const pieces: Buffer[] = [];
    for await (const piece of this.stream(length)) pieces.push(piece);
    return Buffer.concat(pieces);
  }

  /** What comes before the next `delimiter`, which must be within `most` bytes. Both are used up. */
  async readUntil(delimiter: number, most: number): Promise<Buffer> {
    for (let length = 1; length <= most; length = this.#held.length + 1) {
      const at = (await this.peek(length)).indexOf(delimiter);
      if (at >= 0) return (await this.read(at + 1)).subarray(0, at);
      if (this.#held.length < length) break;
    }
    throw this.endedEarly();
  }
}
