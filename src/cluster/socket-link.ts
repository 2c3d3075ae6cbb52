import type { Socket } from 'node:net';
import { messageOf } from '../repository/errors.js';
import { returnBuffer } from './buffer-pool.js';
import { encodeFrames, FrameDecoder } from './frames.js';
import type { Link, LinkListener, Message } from './network.js';

const FAREWELL_MS = 500;

export class SocketLink implements Link {
  readonly remoteHost: string;
  /** Messages that have more frames to send, once the socket has room. */
  readonly #unfinished: Generator<Buffer[]>[] = [];
  readonly #early: Buffer[] = [];
  /** For a socket that reads into a buffer of its own. The chunk is not used after the call. */
  receive = (chunk: Buffer): void => void this.#early.push(Buffer.from(chunk));
  #parts = 0;
  #reason = 'the connection closed';

  constructor(private readonly socket: Socket) {
    this.remoteHost = (socket.remoteAddress ?? '').replace(/^::ffff:/, '');
    socket.setNoDelay(true);
    socket.on('error', (error) => (this.#reason = error.message));
    socket.on('drain', () => this.#pump());
  }

  listen(listener: LinkListener): void {
    const decoder = new FrameDecoder((message) => listener.message(message));
    this.receive = (chunk) => {
      listener.activity();
      try {
        decoder.push(chunk);
      } catch (error) {
        this.#fail(error);
      }
    };
    this.socket.on('close', () => listener.closed(this.#reason));
    this.socket.on('data', this.receive);
    for (const chunk of this.#early.splice(0)) this.receive(chunk);
  }

  send(message: Message): void {
    const frames = encodeFrames(message, this.#parts++);
    if (this.#writeNext(frames) && message.rows?.length) this.#unfinished.push(frames);
    this.#pump();
  }

  close(): void {
    this.socket.end();
    setTimeout(() => this.socket.destroy(), FAREWELL_MS).unref();
  }

  #pump(): void {
    while (this.#unfinished[0] && !this.socket.writableNeedDrain) {
      if (!this.#writeNext(this.#unfinished[0])) this.#unfinished.shift();
    }
  }

  #writeNext(frames: Generator<Buffer[]>): boolean {
    if (!this.socket.writable) return false;
    try {
      const next = frames.next();
      if (next.done) return false;
      for (const buffer of next.value) this.socket.write(buffer, () => returnBuffer(buffer));
      return true;
    } catch (error) {
      this.#fail(error);
      return false;
    }
  }

  #fail(error: unknown): void {
    this.#reason = messageOf(error);
    this.socket.destroy();
  }
}
