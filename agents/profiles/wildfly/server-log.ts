import { statSync } from 'node:fs';
import { attempt } from '../java-processes.js';
import { LogFollower, logsAt } from '../log-follower.js';
import type { ProfileParts } from '../profile.js';
import { findScanner, type ScannerSettings } from './settings.js';

// What the markers do not say: that the server is suspended, and that a change took another deployment down.

const SEARCH_MS = 5_000;
/** How far back the log is read for something that was removed by hand. */
const BY_HAND_MS = 30_000;
const MOST_READS = 16;
const QUOTED_LENGTH = 1000;
const LOGS = /^server\.log/;

export const TO_LOG = 'set "serverLog" to WildFly\'s server.log, and let the agent\'s user read it';

const unescaped = (line: string) => line.replace(/\\+"/g, '"');

export function isSuspended(lines: readonly string[], args: readonly string[]): boolean {
  const last = lines.findLast((line) => /\bWFLYSRV0(?:049|211|212|272):/.test(line)) ?? '';
  return last.includes('WFLYSRV0049')
    ? /--start-mode[= ]suspend/i.test(args.join(' '))
    : /WFLYSRV02(?:11|72)/.test(last);
}

export interface Outage {
  /** The line of the status report. */
  readonly text: string;
  /** The services that are down for it. */
  readonly victims: string;
}

/** A service has the name of its deployment in it, or for JNDI that name without the suffix. */
export const belongsTo = (services: string, name: string): boolean =>
  [`"${name}"`, `"deployment.${name}"`, `"deployment.${name}.`, `"${name}#`, `"${name}/`]
    .concat(
      ['app', 'module', 'comp'].flatMap((scope) => {
        const stem = name.replace(/\.\w+$/, '');
        return [`.java.${scope}.${stem}.`, `.java.${scope}."${stem}".`];
      }),
    )
    .some((part) => services.includes(part));

/** What the service status reports among these lines call missing or failed, and no later line calls mended. */
export function outagesIn(lines: readonly string[]): Outage[] {
  const open = new Map<string, Outage>();
  let section: string | undefined;
  for (const line of lines.map(unescaped)) {
    section = /\b(WFLY[A-Z]+\d+):/.exec(/^\s+service /.test(line) ? '' : line)?.[1] ?? section;
    const restarted = /WFLYSRV0027: [^"]*"([^"]+)"/.exec(line)?.[1];
    if (restarted !== undefined)
      for (const [key, { victims }] of open) if (belongsTo(victims, restarted)) open.delete(key);
    const [text, service] = /(?<=^\s+|WFLYCTL0186:.*?\s{2})service (.+?)(?: \(|: |$).*/.exec(line) ?? [];
    if (text === undefined || service === undefined) continue;
    if (section === 'WFLYCTL0185') open.delete(service);
    else if (section === 'WFLYCTL0186') open.set(service, { text: text.trim(), victims: service });
    else if (section === 'WFLYCTL0184')
      open.set(service, { text: text.trim(), victims: /\[.*/.exec(text)?.[0] ?? '' });
  }
  return [...open.values()];
}

/** The services that the last failed operation names. */
export const failureIn = (lines: readonly string[]): string | undefined =>
  lines
    .map(unescaped)
    .flatMap((line) => /WFLYCTL0(?:080|180|184|186|412):.*/.exec(line)?.[0] ?? [])
    .findLast((text) => text.includes('"'))
    ?.slice(0, QUOTED_LENGTH);

export class ServerLog {
  readonly follower: LogFollower;
  #found: { readonly scanner: ScannerSettings | undefined; readonly atMs: number } | undefined;

  constructor(private readonly place: Pick<ProfileParts, 'directory' | 'owner' | 'serverLog'>) {
    this.follower = new LogFollower(place.directory, () => this.files());
  }

  /** Any user can start a process that calls itself WildFly, and so name a log for the agent to believe. */
  #scanner(ageMs: number): ScannerSettings | undefined {
    const { directory, owner } = this.place;
    if (!this.#found || performance.now() - this.#found.atMs >= ageMs) {
      const trusted = [0, process.getuid?.(), owner?.uid, attempt(() => statSync(directory).uid)];
      const scanner = findScanner(directory, ({ uid }) => trusted.includes(uid));
      this.#found = { scanner, atMs: performance.now() };
    }
    return this.#found.scanner;
  }

  files(): string[] {
    const place = this.place.serverLog ?? this.#scanner(SEARCH_MS)?.logDirectory;
    return place === undefined ? [] : logsAt(place, LOGS);
  }

  isSuspended(): boolean {
    const { startedAtMs = 0, args = [] } = this.#scanner(0)?.process ?? {};
    return isSuspended(
      this.follower.tail(startedAtMs).map(({ text }) => text),
      args,
    );
  }

  linesSince(paths: readonly string[]): string[] {
    const reader = this.follower.since(paths) ?? this.follower.recent(BY_HAND_MS);
    let lines: string[] = [];
    for (let reads = 0; reader && !reader.isAtEnd && reads < MOST_READS; reads++)
      lines = lines.concat(reader.read().map(({ text }) => text));
    return lines;
  }
}
