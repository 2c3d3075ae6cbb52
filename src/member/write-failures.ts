import { closeSync, openSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { pause, type Clock } from '../base/clock.js';
import { causeOf, diskFaultOf } from '../base/errors.js';
import { fsyncFd, writeAll } from '../repository/file-io.js';
import type { Database } from '../repository/index/database.js';
import type { Problems } from '../base/problems.js';

export interface WriteFailuresParts {
  /** Of the packs. */
  readonly directory: string;
  readonly database: Database;
  readonly clock: Clock;
  readonly problems: Problems;
  readonly signal: AbortSignal;
}

type Target = 'index' | 'packs';

const PROBE_EVERY_MS = 1_000;
const PROBE_BYTES = 4096;

/**
 * Lists a failed write to the index or the packs, whoever made it, until a trial write succeeds.
 * An upload or a master's commit is not tried again here, so nothing else would list it or clear it.
 */
export class WriteFailures {
  readonly #failing = new Set<Target>();

  constructor(private readonly parts: WriteFailuresParts) {
    parts.database.onAbort((cause) => this.note('index', cause));
  }

  note(target: Target, error: unknown): void {
    if (!diskFaultOf(error) || this.#failing.has(target)) return;
    this.#failing.add(target);
    // Not at once: the problem's listeners must not run in the middle of the write that failed.
    queueMicrotask(() => void this.#listUntilOver(target, error));
  }

  async #listUntilOver(target: Target, first: unknown): Promise<void> {
    const { directory, clock, problems, signal } = this.parts;
    const source = `write ${target}`;
    for (let error = first; error !== null; error = await this.#probe(target)) {
      const code = diskFaultOf(error) ?? 'io-error';
      const what = target === 'packs' ? `cannot write to ${directory}: ` : '';
      const cure = code === 'disk-full' ? 'make room' : 'check the disk';
      if (!signal.aborted)
        problems.report(source, code, `${what}${causeOf(error)}; ${cure}, and this node goes on by itself`);
      await pause(clock, PROBE_EVERY_MS);
      if (signal.aborted) return;
    }
    this.#failing.delete(target);
    problems.clear(source);
  }

  /** Resolves to the failure, or to null. */
  async #probe(target: Target): Promise<unknown> {
    const { database, clock } = this.parts;
    try {
      if (target === 'packs') await this.#writeScratchFile();
      else database.transaction(() => database.table('meta').put('probed-at', clock.now()));
      return null;
    } catch (error) {
      return error;
    }
  }

  async #writeScratchFile(): Promise<void> {
    const file = join(this.parts.directory, 'probe');
    const fd = openSync(file, 'w', 0o600);
    try {
      writeAll(fd, Buffer.alloc(PROBE_BYTES, 1));
      await fsyncFd(fd);
    } finally {
      closeSync(fd);
      rmSync(file, { force: true });
    }
  }
}
