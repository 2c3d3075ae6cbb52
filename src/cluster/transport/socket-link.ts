import type { Socket } from 'node:net';
import { messageOf } from '../../base/errors.js';
import { returnBuffer } from './buffer-pool.js';
import { encodeFrames, FrameDecoder } from './frames.js';
import type { Link, LinkListener, Message } from './network.js';

const FAREWELL_MS = 500;
/**
 * The socket gets this much at a time. Given more, Node joins it all in fresh memory and encrypts it
 * in one go, while the receiver has nothing to do.
 */
const PIECE_BYTES = 128 * 1024;

export class SocketLink implements Link {
  readonly remoteHost: string;
  /** Messages that have more frames to send, once the socket has room. */
  readonly #unfinished: Generator<Buffer[]>[] = [];
  /** Whole frames, in order, that wait for the piece before them to be written. */
  readonly #queue: Buffer[] = [];
  #writing = false;
  readonly #early: Buffer[] = [];
  /** For a socket that reads into a buffer of its own. The chunk is not used after the call. */
  receive = (chunk: Buffer): void => void this.#early.push(Buffer.from(chunk));
  #parts = 0;
  #reason = 'the connection closed';

  /** Takes the messages that are the link's own affair, and says whether this was one. */
  intercept: (message: Message) => boolean = () => false;

  constructor(private readonly socket: Socket) {
    this.remoteHost = (socket.remoteAddress ?? '').replace(/^::ffff:/, '');
    socket.setNoDelay(true);
    socket.on('error', (error) => (this.#reason = error.message));
  }

  listen(listener: LinkListener): void {
    const decoder = new FrameDecoder((message) => {
      if (!this.intercept(message)) listener.message(message);
    });
    this.receive = (chunk) => {
      listener.activity();
      try {
        decoder.push(chunk);
      } catch (error) {
        this.fail(error);
      }
    };
    this.socket.on('close', () => listener.closed(this.#reason));
    this.socket.on('data', this.receive);
    for (const chunk of this.#early.splice(0)) this.receive(chunk);
  }

  send(message: Message): void {
    const frames = encodeFrames(message, this.#parts++);
    if (this.#queueNext(frames) && message.rows?.length) this.#unfinished.push(frames);
    this.#pump();
  }

  close(): void {
    for (const buffer of this.#queue.splice(0)) if (this.socket.writable) this.socket.write(buffer);
    this.socket.end();
    setTimeout(() => this.socket.destroy(), FAREWELL_MS).unref();
  }

  #pump(): void {
    if (this.#writing || !this.socket.writable) return;
    while (this.#queue.length === 0 && this.#unfinished[0]) {
      if (!this.#queueNext(this.#unfinished[0])) this.#unfinished.shift();
    }
    const buffer = this.#queue.shift();
    if (!buffer) return;
    if (buffer.length > PIECE_BYTES) this.#queue.unshift(buffer.subarray(PIECE_BYTES));
    this.#writing = true;
    this.socket.write(buffer.subarray(0, PIECE_BYTES), () => {
      if (buffer.length <= PIECE_BYTES) returnBuffer(buffer);
      this.#writing = false;
      this.#pump();
    });
  }

  #queueNext(frames: Generator<Buffer[]>): boolean {
    if (!this.socket.writable) return false;
    try {
      const next = frames.next();
      if (!next.done) this.#queue.push(...next.value);
      return !next.done;
    } catch (error) {
      this.fail(error);
      return false;
    }
  }

  /** Ends the link at once, with whatever is still to be sent. */
  fail(error: unknown): void {
    this.#reason = messageOf(error);
    this.socket.destroy();
  }
}
