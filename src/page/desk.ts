import type { Child } from './dom.js';
import type { Source } from './paged.js';
import type { Tone } from './verdict.js';
import { messageOf } from './words.js';

export interface Outcome {
  readonly tone: Tone;
  readonly text: string;
}

/** Something that an operator does with the token. */
export interface Act {
  /** The dialog's heading, and its button. */
  readonly question: string;
  readonly verb: string;
  /** What will happen. It is drawn anew as the cluster changes. An act with none asks only for the token. */
  readonly explain?: () => Child;
  /** What is said while it runs, and before the reason if it fails. */
  readonly doing: string;
  readonly failed: string;
  readonly run: (progress: (text: string) => void) => Promise<Outcome>;
}

export interface Notice {
  readonly id: string;
  outcome: Outcome;
}

const MOST_NOTICES = 3;

/** Takes an act from its confirmation to its outcome. */
export class Desk {
  /** The open dialog. With no act, it only takes the token. */
  asking: { readonly act?: Act } | null = null;
  tokenError: string | null = null;
  notices: Notice[] = [];
  #count = 0;

  constructor(
    private readonly source: Source,
    private readonly refresh: () => void,
  ) {}

  ask(act?: Act): void {
    if (act && !act.explain && this.source.client.hasToken) return void this.#run(act);
    [this.asking, this.tokenError] = [{ act }, null];
    this.source.changed();
  }

  cancel(): void {
    [this.asking, this.tokenError] = [null, null];
    this.source.changed();
  }

  async confirm(token: string): Promise<void> {
    const { asking } = this;
    const { client, changed } = this.source;
    try {
      if (!client.hasToken) await client.unlock(token);
    } catch (error) {
      this.tokenError = messageOf(error);
      return changed();
    }
    this.refresh();
    // It was cancelled, or confirmed twice, while the token was being checked.
    if (this.asking !== asking) return;
    this.cancel();
    if (asking?.act) await this.#run(asking.act);
  }

  dismiss(notice: Notice): void {
    this.notices = this.notices.filter((each) => each !== notice);
    this.source.changed();
  }

  async #run({ doing, failed, run }: Act): Promise<void> {
    const notice: Notice = { id: String(++this.#count), outcome: { tone: 'moving', text: doing } };
    // An outcome is shown even if its progress was dismissed.
    const show = (outcome: Outcome) => {
      notice.outcome = outcome;
      if (!this.notices.includes(notice)) this.notices = [...this.notices, notice].slice(-MOST_NOTICES);
      this.source.changed();
    };
    show(notice.outcome);
    const progress = (text: string) => this.notices.includes(notice) && show({ tone: 'moving', text });
    show(
      await run(progress).catch((error: unknown) => ({
        tone: 'bad',
        text: `${failed}: ${messageOf(error)}`,
      })),
    );
    this.refresh();
  }
}
