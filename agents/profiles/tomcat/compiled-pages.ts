import { lstatSync, lutimesSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { causeOf, codeOf } from '../../../src/base/errors.js';
import { look } from '../profile.js';
import { AppSettings, stemOf, type Home } from './app-settings.js';
import { unpackedName } from './names.js';
import { appsIn, follow, isUnpacked, trackerOf } from './webapps.js';

/** No entry of a zip is dated before 1980. */
const EXPIRED_SECONDS = 1;
/** Tomcat leaves a WAR alone until it is this old. */
const UNSEEN_MS = 1_000;
const MOST_ENTRIES = 100_000;

interface Expiry {
  /** The WAR and its unpacked copies as they were at the last pass. */
  stage?: string;
  readonly version: string;
  readonly settings: AppSettings;
  /** When pages expired that the new version may have loaded. */
  lateAtMs?: number;
  failure?: string;
}

/** Returns whether there were any. Files are not deleted, as the running version may still load classes from them. */
function expireBelow(directory: string, beforeMs: number): boolean {
  let any = false;
  const queue = [directory];
  for (const path of queue) {
    try {
      const stats = lstatSync(path);
      if (stats.isDirectory()) for (const name of readdirSync(path)) queue.push(join(path, name));
      else if (stats.ctimeMs <= beforeMs && stats.mtimeMs !== EXPIRED_SECONDS * 1000) {
        lutimesSync(path, stats.atime, EXPIRED_SECONDS);
        any = true;
      }
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
    }
    if (queue.length > MOST_ENTRIES) throw new Error(`it has over ${MOST_ENTRIES} entries`);
  }
  return any;
}

/**
 * A reload or a restart keeps the JSPs that were compiled from the last WAR, and Jasper goes on using one that has its
 * source's mtime, which a reproducible build never changes. So those files are given another mtime.
 */
export class CompiledPages {
  readonly #expiries = new Map<string, Expiry>();

  constructor(
    private readonly directory: string,
    private readonly finder: { find(): Home; readonly scanMs: number },
  ) {}

  tend(): void {
    const wars = new Set(appsIn(this.directory).filter((name) => unpackedName(name) !== undefined));
    for (const name of this.#expiries.keys()) if (!wars.has(name)) this.#expiries.delete(name);
    for (const name of wars) this.#expire(name, false);
  }

  #expire(name: string, hasStarted: boolean): Expiry | undefined {
    const { directory, finder } = this;
    const war = follow(directory, name);
    if (!war?.isFile()) return undefined;
    const home = finder.find();
    const version = `${war.ino} ${war.ctimeMs} ${home.base}`;
    let expiry = this.#expiries.get(name);
    if (expiry?.version !== version)
      this.#expiries.set(name, (expiry = { version, settings: new AppSettings(home, directory, name) }));
    const { settings } = expiry;
    const isFrozen = settings.pagesFrozenBy !== undefined;
    const dueAtMs = war.ctimeMs + finder.scanMs;
    // What was compiled before this time is the last version's. Undefined while that version may still run.
    const replacedAtMs = (stem: string) => {
      if (isUnpacked(directory, name, stem)) return trackerOf(directory, stem)?.ctimeMs;
      if (look(directory, stem) || !(hasStarted || Date.now() > dueAtMs)) return undefined;
      return isFrozen ? war.ctimeMs : dueAtMs;
    };
    const stems = [...new Set([stemOf(name), ...settings.fixed.map(({ stem }) => stem)])];
    const times = stems.map(replacedAtMs);
    if (expiry.stage === times.join()) return expiry;
    [expiry.stage, expiry.failure] = [times.join(), undefined];
    for (const [index, stem] of stems.entries()) {
      const atMs = times[index];
      // A Jasper that looks at its pages would only compile the old ones again.
      if (atMs === undefined && !isFrozen) continue;
      const pages = settings.compiledPagesOf(stem);
      const isEarly = atMs === undefined && (look(directory, stem) ?? Date.now() < war.ctimeMs + UNSEEN_MS);
      try {
        if (expireBelow(pages, atMs ?? war.ctimeMs) && !isEarly) expiry.lateAtMs = Date.now();
      } catch (error) {
        expiry.failure = `Tomcat may serve JSPs that it compiled from the last ${name}, as the agent cannot expire them in ${pages}: ${causeOf(error)}; run the agent as root or as Tomcat's user`;
      }
    }
    return expiry;
  }

  /** For a WAR that has started. Null once no old page is served, and undefined until then; or why that cannot be told. */
  whyStale(name: string, patienceMs: number): string | null | undefined {
    const expiry = this.#expire(name, true);
    if (expiry?.failure) return expiry.failure;
    if (expiry?.lateAtMs === undefined) return null;
    const { pagesFrozenBy, pageTestMs } = new AppSettings(this.finder.find(), this.directory, name);
    if (pagesFrozenBy !== undefined || pageTestMs > patienceMs)
      return `Tomcat may have loaded JSPs that it compiled from the last ${name}, and does not look at them again soon; restart it, or set development to true and a short modificationTestInterval in ${pagesFrozenBy ?? 'web.xml'}`;
    return Date.now() > expiry.lateAtMs + pageTestMs ? null : undefined;
  }
}
