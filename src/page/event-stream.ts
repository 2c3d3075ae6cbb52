import type { Client } from './client.js';

/** The node sends a comment every 15 s. */
const SILENCE_MS = 40_000;
const RETRY_MS = 2_000;

/**
 * Holds `/events` open. EventSource cannot send the token, so it is read with fetch. An event only
 * tells the page to look again, so one that is missed in a break loses nothing.
 */
export class EventStream {
  open = false;
  #abort?: AbortController;
  #retryAtMs = 0;

  /** `onNews` also runs when the stream opens or breaks. */
  constructor(
    private readonly client: Client,
    private readonly onNews: () => void,
  ) {}

  connect(): void {
    if (this.#abort || performance.now() < this.#retryAtMs) return;
    const abort = (this.#abort = new AbortController());
    void this.#read(abort)
      // The look that follows says what is wrong.
      .catch(() => (this.#retryAtMs = abort.signal.aborted ? 0 : performance.now() + RETRY_MS))
      .finally(() => {
        const { open } = this;
        this.open = false;
        this.#abort = undefined;
        if (open) this.onNews();
      });
  }

  close(): void {
    this.#abort?.abort();
  }

  async #read(abort: AbortController): Promise<never> {
    const watch = () => setTimeout(() => abort.abort(), SILENCE_MS);
    let timer = watch();
    try {
      const { body } = await this.client.request('events', { signal: abort.signal });
      const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
      for (let unfinished = ''; ;) {
        const text = (await reader?.read())?.value;
        if (text === undefined) throw new Error('the stream has ended');
        clearTimeout(timer);
        timer = watch();
        const lines = (unfinished + text).split('\n');
        unfinished = lines.pop() ?? '';
        const news = !this.open || lines.some((line) => line.startsWith('event:'));
        this.open = true;
        if (news) this.onNews();
      }
    } finally {
      clearTimeout(timer);
    }
  }
}
