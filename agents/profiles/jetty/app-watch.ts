import { isDescriptor, usualPathOf, type App } from './apps.js';
import { eventOf, exceptionIn, type JettyEvent } from './log-events.js';

/** The stack trace follows the line that reports a failure. */
const TRACE_MS = 300;

export type Outcome =
  | { readonly type: 'started'; readonly root: string | undefined; readonly source: string | undefined }
  | { readonly type: 'stopped' }
  | { readonly type: 'dropped' }
  | { readonly type: 'failed'; readonly isRejection: boolean; cause?: string };

/**
 * Follows one app through the lines that Jetty has logged since it changed. An outcome there may still be
 * the previous version's, unless Jetty is seen to begin. It counts once Jetty has had the time to begin again.
 */
export class AppWatch {
  hasBegun = false;
  /** Jetty 12.1 starts the new version, and only then stops the old. */
  #old: 'runs' | { readonly stoppedAtMs: number } | null = null;
  #wantsCause = false;
  /** The context whose servlets are being started. */
  #starting: string | undefined;
  #last: { readonly outcome: Outcome; readonly atMs: number } | undefined;

  constructor(private readonly app: App) {}

  #isAbout(event: JettyEvent): boolean {
    const { sources, present, contextPath } = this.app;
    if (event.type === 'boot') return true;
    if (event.type === 'dropped') return sources.includes(event.name);
    if (event.type === 'rejected')
      return event.names?.some((name) => sources.includes(name)) ?? present.some(isDescriptor);
    if (contextPath !== undefined && event.contextPath === contextPath) return true;
    if (event.source !== undefined) return sources.includes(event.source);
    return contextPath === undefined && event.contextPath === usualPathOf(sources[0] ?? '');
  }

  /** The innermost cause says most. It may stand on the line after "Caused by:". */
  #hearTrace(line: string): void {
    const outcome = this.#last?.outcome;
    if (outcome?.type !== 'failed' || /\sat \S+\(|\.\.\. \d+ more/.test(line)) return;
    this.#wantsCause ||= line.includes('Caused by:');
    const exception = this.#wantsCause ? exceptionIn(line) : undefined;
    if (exception !== undefined) [outcome.cause, this.#wantsCause] = [exception, false];
  }

  hear(line: string, nowMs: number): void {
    const event = eventOf(line);
    if (!event) return this.#hearTrace(line);
    if (!this.#isAbout(event)) return;
    const { changed, present } = this.app;
    if (event.type === 'redeploying') this.#old = 'runs';
    else if (event.type === 'stopped')
      this.#old = this.#last && this.#old === 'runs' ? { stoppedAtMs: nowMs } : null;
    if (this.hasBegun && this.#last) return;
    // ee8 and ee9 report a failure twice, with its cause between.
    if (event.type === 'failed' && this.#last?.outcome.type === 'failed') return;
    if (
      event.type === 'started' &&
      event.early &&
      (event.early.isSure || event.early.context !== this.#starting)
    ) {
      if (present.length > 0) [this.#starting, this.#last] = [event.early.context, undefined];
      return;
    }
    this.#wantsCause = true;
    const end = (next: Outcome) => void (this.#last = { outcome: next, atMs: nowMs });
    if (present.length === 0) {
      if (event.type === 'stopped' || event.type === 'boot') end({ type: 'stopped' });
      else if (event.type === 'dropped') end({ type: 'dropped' });
      this.hasBegun = this.#last !== undefined;
    } else if (event.type === 'started') end({ type: 'started', root: event.root, source: event.source });
    else if (event.type === 'failed' || event.type === 'rejected')
      end({ type: 'failed', isRejection: event.type === 'rejected' });
    else if (event.type === 'dropped') end({ type: 'dropped' });
    else {
      // A directory that takes the place of a WAR starts before that stops.
      const source = event.type === 'stopped' ? (event.source ?? '') : '';
      if (changed.includes(source) && !present.includes(source)) return;
      [this.hasBegun, this.#last] = [true, undefined];
    }
  }

  /** `againMs` is the longest that an idle Jetty takes to begin on a change. `cleanUpMs` is allowed for the old version to delete its files. */
  outcome(nowMs: number, againMs: number, cleanUpMs = 0): Outcome | undefined {
    if (!this.#last) return undefined;
    const { outcome, atMs } = this.#last;
    const old = outcome.type === 'started' ? this.#old : null;
    if (old === 'runs' ? nowMs - atMs < againMs : old && nowMs - old.stoppedAtMs < cleanUpMs)
      return undefined;
    const traceMs = outcome.type === 'failed' && outcome.cause === undefined ? TRACE_MS : 0;
    return nowMs - atMs >= (this.hasBegun || outcome.type === 'dropped' ? traceMs : againMs)
      ? outcome
      : undefined;
  }

  /** Jetty has been seen to load it, whether or not that has ended. */
  get isAtWork(): boolean {
    return this.hasBegun || (this.#starting !== undefined && !this.#last);
  }

  get isPending(): boolean {
    return this.#last !== undefined;
  }
}
