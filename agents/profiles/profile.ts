import { lstatSync, type Stats } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Layout, Owner } from '../../src/repository/disk/layout.js';
import { forSystem } from '../../src/repository/disk/tree.js';
import type { Ignores } from '../../src/repository/ignore-rules.js';
import type { Database } from '../../src/repository/index/database.js';
import type { Item } from '../../src/repository/item.js';

/** What the server has let the agent know of one deployment's new version, short of refusing it. */
export interface Verdict {
  readonly deployment: string;
  /** Null if it was seen to take this very version. Otherwise why that cannot be told, and what to configure. */
  readonly whyUnknown: string | null;
  /** Given if the old version is known to have stopped: whether a request for this path goes to the new one. */
  readonly onlyNewAnswers?: (urlPath: string) => boolean;
}

export const taken = (deployment: string): Verdict => ({ deployment, whyUnknown: null });
export const cannotTell = (deployment: string, whyUnknown: string): Verdict => ({ deployment, whyUnknown });

/** What the agent must know of one kind of app server. */
export interface Profile extends Layout {
  /** Names that the server writes, which are node-local whatever the ignore rules say. */
  readonly serverFiles?: Ignores;
  /** A name that the server cannot have beside this deployment. */
  readonly rivalOf?: (deployment: Item) => string | undefined;
  /** Tests staged paths where several nodes switch at once, so that no first node would stop a mistake. Rejecting is a veto. */
  readonly vet?: (
    paths: readonly string[],
    preview: (inspect: (directory: string) => Promise<void>) => Promise<void>,
  ) => Promise<void>;
  /** The `afterApply` that these paths call for. If the config's own hook has `replaced` it, that runs next. */
  readonly reloadCommand?: (
    paths: readonly string[],
    replaced: boolean,
  ) => Promise<{ command: string; paths: readonly string[] } | undefined>;
  /** Notes how things stand, just before these paths change. A file that was dropped here gets no such call. */
  readonly beforeSwitch?: (paths: readonly string[]) => void;
  /** Called twice a second on a node that asks `reloaded`, to note how things stand before a file is dropped. */
  readonly observe?: () => void;
  /** Tells the server of changed paths, once they are whole. With it, `reloaded` is asked even with no health check. */
  readonly tell?: (paths: readonly string[]) => void;
  /**
   * Resolves to a verdict on each deployment that the server has to load; the health check alone judges the others.
   * Rejects, in the server's own words, if it refuses one, or has begun on one and not finished in time.
   */
  readonly reloaded?: (
    paths: readonly string[],
    timeoutMs: number,
    signal: AbortSignal,
  ) => Promise<readonly Verdict[]>;
  /** How much longer than its timeout `reloaded` may wait for a server that is busy with something else. */
  readonly busyMs?: number;
  /** How long a health check must pass, to outlast a reload that cannot be seen. */
  readonly holdMs?: number;
}

export interface ProfileParts {
  readonly directory: string;
  readonly database: Database;
  readonly owner: Owner | undefined;
  /** Not given in a dry run, which must change nothing. */
  readonly stateDir?: string;
  /** The server's log, or the directory of its logs, if the config names it. */
  readonly serverLog?: string | undefined;
}

/** Undefined for whatever is not there, or cannot be looked at. */
export function look(directory: string, path: string): Stats | undefined {
  try {
    return lstatSync(forSystem(`${directory}/${path}`), { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

const POLL_MS = 100;

/** Waits until `awaited`, which gets the time gone by, has nothing left to name. Rejects with what it named last. */
export async function poll(
  awaited: (elapsedMs: number) => string | undefined,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<void> {
  const startMs = performance.now();
  for (let what; (what = awaited(performance.now() - startMs)) !== undefined;) {
    if (performance.now() - startMs > timeoutMs) throw new Error(`${what} in ${timeoutMs} ms`);
    await sleep(POLL_MS, undefined, { signal });
  }
}
