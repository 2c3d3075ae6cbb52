import { setTimeout as sleep } from 'node:timers/promises';
import { cannotTell, taken, type Verdict } from '../profile.js';
import { UNDONE } from './markers.js';
import { scannedPaths } from './names.js';
import type { Progress } from './requests.js';
import { findScanner, type ScannerSettings } from './settings.js';

/** One scan blocks for a whole deployment, which the scanner gives up after 600 s. */
export const BUSY_MS = 610_000;
/** For a scanner that is not seen to run. It may do so in another container. */
const PICKUP_MS = 10_000;
/** The scanner writes the `.failed` of one scan one after another. */
const CULPRIT_MS = 3_000;
const [POLL_MS, SURVEY_MS] = [100, 1_000];

/** A deployment that the server is at work on. */
function occupationOf(directory: string): string | undefined {
  const names = scannedPaths(directory).flatMap(
    (path) => /^(.*)\.is(?:un)?deploying$/s.exec(path)?.[1] ?? [],
  );
  return names[0];
}

function whySilent(name: string, scanner: ScannerSettings | undefined, timeoutMs: number): string {
  if (scanner?.off) return `${scanner.off.cause}, so it has not looked at ${name}; ${scanner.off.cure}`;
  const silent = `WildFly's scanner has not looked at ${name}`;
  if (!scanner?.process) return `${silent}; start WildFly, with scan-enabled="true" for this directory`;
  return scanner.intervalMs > timeoutMs / 3
    ? `${silent}; lower scan-interval in ${scanner.file}`
    : `${silent}; "deploysync doctor" or WildFly's log says what stops it`;
}

/** Waits for the outcome of each request. The time for which the scanner is busy with something else is not theirs. */
export async function awaitVerdicts(
  {
    directory,
    askedAtMs,
    loggedFailure,
  }: { directory: string; askedAtMs: number; loggedFailure: () => string | undefined },
  steps: ReadonlyMap<string, () => Progress>,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<Verdict[]> {
  const startMs = performance.now();
  const spentMs = { working: 0, busy: 0, silent: 0 };
  let [scanner, occupation]: [ScannerSettings?, string?] = [];
  let undone: { readonly name: string; readonly atMs: number } | undefined;
  for (let lastMs = startMs, surveyedMs = -Infinity; ; await sleep(POLL_MS, undefined, { signal })) {
    const open = new Map<string, Progress>();
    for (const [name, step] of steps) {
      const progress = step();
      if (typeof progress !== 'object') {
        if (progress !== 'done') open.set(name, progress);
      } else if (progress.failure === UNDONE) undone ??= { name, atMs: performance.now() };
      else throw new Error(`the server failed to deploy ${name}: ${progress.failure}`);
    }
    if (undone) {
      if (open.size > 0 && performance.now() - undone.atMs < CULPRIT_MS) continue;
      throw new Error(`the server failed to deploy ${undone.name}: ${loggedFailure() ?? UNDONE}`);
    }
    const verdicts = (why: (name: string) => string) =>
      [...steps.keys()].map((name) => (open.has(name) ? cannotTell(name, why(name)) : taken(name)));
    if (open.size === 0) return [...steps.keys()].map(taken);

    const nowMs = performance.now();
    if (nowMs - surveyedMs >= SURVEY_MS)
      [scanner, occupation, surveyedMs] = [findScanner(directory), occupationOf(directory), nowMs];
    const [working] = [...open].find(([, progress]) => progress === 'working') ?? [];
    const state = working !== undefined ? 'working' : occupation !== undefined ? 'busy' : 'silent';
    spentMs[state] += nowMs - lastMs;
    if (state !== 'silent') spentMs.silent = 0;
    lastMs = nowMs;

    const isOver = nowMs - startMs > timeoutMs + BUSY_MS;
    if (state === 'working' && (isOver || spentMs.working > timeoutMs))
      throw new Error(`the server has not finished with ${working ?? ''} in ${timeoutMs} ms`);
    const scans = scanner?.process !== undefined && !scanner.off;
    // With no process in sight, the marker may be left from a server that was killed.
    if (state === 'busy' && (isOver || spentMs.busy > (scans ? BUSY_MS : timeoutMs))) {
      const busy = `WildFly's scanner is still busy with ${occupation ?? ''}`;
      if (scans) throw new Error(`${busy}, after ${Math.round(spentMs.busy / 1000)} s`);
      return verdicts(
        (name) => `${busy}, or was stopped meanwhile, so it has not looked at ${name}; see that WildFly runs`,
      );
    }
    // One that a hook has restarted scans as it starts.
    const willScan = scans || (scanner?.process?.startedAtMs ?? 0) > askedAtMs;
    const patienceMs = willScan
      ? timeoutMs
      : Math.min(timeoutMs, Math.max(PICKUP_MS, 2 * (scanner?.intervalMs ?? 0)));
    if (state === 'silent' && (isOver || spentMs.silent > patienceMs))
      return verdicts((name) => whySilent(name, scanner, timeoutMs));
  }
}
