import type {
  ConflictEntry,
  DecisionEntry,
  GridAnswer,
  KeptEntry,
  List,
  RevisionEntry,
  Status,
} from './answers.js';
import { isUnauthorized } from './client.js';
import { EventStream } from './event-stream.js';
import { Paged, type Source } from './paged.js';
import { messageOf } from './words.js';

/** From one look to the next: at least, while something is under way or the node is lost, and at most. */
const GAP_MS = { least: 250, busy: 1_500, idle: 5_000 };
/** Clocks drift all the time, and say nothing about the lists. */
const gistOf = (status: Status | null) =>
  JSON.stringify(status, (key, value: unknown) => (key === 'clockOffsetMs' ? 0 : value));

/** What the node says of its cluster, kept up to date. */
export class Feed {
  status: Status | null = null;
  /** The node wants the token even for reading. */
  locked = false;
  /** Why the last look failed. All else is then as of `seenAt`. */
  lost: string | null = null;
  seenAt = new Date();
  readonly grid: Paged<GridAnswer>;
  readonly revisions: Paged<List<'revisions', RevisionEntry>>;
  readonly decisions: Paged<List<'decisions', DecisionEntry>>;
  readonly conflicts: Paged<List<'conflicts', ConflictEntry>>;
  readonly openConflicts: Paged<List<'conflicts', ConflictEntry>>;
  readonly losses: Paged<List<'conflicts', ConflictEntry>>;
  readonly kept: Paged<List<'kept', KeptEntry>>;
  readonly #stream: EventStream;
  #news = true;
  #wake?: () => void;

  constructor(private readonly source: Source) {
    this.grid = new Paged(source, 'grid', 20);
    this.revisions = new Paged(source, 'revisions', 10);
    this.decisions = new Paged(source, 'decisions', 5);
    this.conflicts = new Paged(source, 'conflicts', 5);
    this.openConflicts = new Paged(source, 'conflicts', 5, { state: 'open' });
    this.losses = new Paged(source, 'conflicts', 5, { unacknowledged: 'true' });
    this.kept = new Paged(source, 'kept', 5);
    this.#stream = new EventStream(source.client, () => this.refresh());
    document.addEventListener('visibilitychange', () => this.refresh());
  }

  /** Changes arrive as they happen, not only at the next look. */
  get live(): boolean {
    return this.#stream.open;
  }

  refresh(): void {
    this.#news = true;
    this.#wake?.();
  }

  /** One look at a time, so a burst of events costs no more than a steady trickle. */
  async run(): Promise<never> {
    for (;;) {
      await this.#look();
      // A browser has six connections to a host, which the streams of forgotten tabs would use up.
      if (this.locked || document.hidden) this.#stream.close();
      else if (this.lost === null) this.#stream.connect();
      this.source.changed();
      await new Promise((resolve) => setTimeout(resolve, GAP_MS.least));
      if (!this.#news) await this.#rest();
    }
  }

  #rest(): Promise<void> {
    const busy = this.lost !== null || this.status?.members.some(({ state }) => state === 'syncing');
    return new Promise((resolve) => {
      this.#wake = resolve;
      if (!this.locked) setTimeout(resolve, busy ? GAP_MS.busy : GAP_MS.idle);
    });
  }

  async #look(): Promise<void> {
    const news = this.#news || this.lost !== null || !this.live;
    this.#news = false;
    try {
      const status = await this.source.client.json<Status>('status');
      const lists = [this.revisions, this.decisions, this.conflicts, this.kept];
      const all = news || gistOf(status) !== gistOf(this.status);
      const due: { load(): Promise<void> }[] = [
        this.grid,
        ...lists.filter(({ error }) => all || error !== null),
      ];
      if (status.openConflicts > 0) due.push(this.openConflicts);
      if (status.problems.some(({ code }) => code === 'conflict-loss')) due.push(this.losses);
      await Promise.all(due.map((list) => list.load()));
      // The verdict rests on the grid, so it is no fresher than that.
      if (this.grid.error !== null) throw new Error(this.grid.error);
      [this.status, this.locked, this.lost, this.seenAt] = [status, false, null, new Date()];
    } catch (error) {
      this.locked = isUnauthorized(error);
      this.lost = this.locked ? null : messageOf(error);
      if (this.locked) this.status = null;
    }
  }
}
