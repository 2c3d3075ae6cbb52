import { setTimeout as sleep } from 'node:timers/promises';
import { isAtOrBelow } from '../../../src/repository/path.js';
import { ancestorsOf } from '../../../src/repository/shared-paths.js';
import type { LogFollower, LogReader } from '../log-follower.js';
import { cannotTell, look, taken, type Verdict } from '../profile.js';
import { AppSettings, unfix } from './app-settings.js';
import type { CompiledPages } from './compiled-pages.js';
import type { Descriptors } from './descriptors.js';
import type { TomcatFinder } from './installation.js';
import { DeploymentLog, type Phase } from './log-events.js';
import { contextOf, receives, supersedes, unpackedName } from './names.js';
import { scans, serverXmlIn } from './server-xml.js';
import { appsIn, follow, isBesideWar, isSkipped, isUnpacked } from './webapps.js';

/** For the lines that follow one in the log. */
const LOG_LAG_MS = 500;
/** For a restart that logs only its failure, and for the log of a hook that has deployed the change. */
const SILENCE_MS = 2_000;
/** A file that was removed by hand may have waited this long for its turn. */
const REMOVAL_MS = 600_000;
const POLL_MS = 100;

/** Tomcat loads a directory again when one of these changes. */
const WATCHED = ['WEB-INF/web.xml', 'WEB-INF/tomcat-web.xml', 'META-INF/context.xml'];
const PAGE = /\.(?:jspx?|jspf|tagx?)$/i;
const STATIC = /\.(?:html?|css|js|png|jpe?g|gif|svg|ico|txt|md|log)$/i;

export interface VerdictParts {
  readonly directory: string;
  readonly finder: TomcatFinder;
  readonly log: LogFollower;
  readonly pages: CompiledPages;
  readonly descriptors: Descriptors | undefined;
  /** The process that was running before the last switch. */
  readonly formerPid: number | undefined;
  /** The deployments that the agent has switched. The others were dropped here. */
  readonly switched: ReadonlySet<string>;
}

/** `watched`: Tomcat reloads the app for it. `loaded`: it is read only when the app starts, but starts nothing. */
type Kind = 'removed' | 'war' | 'watched' | 'loaded' | 'served' | 'no-app';

function kindOf(directory: string, name: string, paths: readonly string[]): [Kind, readonly string[]] {
  const stats = follow(directory, name);
  if (isSkipped(name) || isBesideWar(directory, name)) return ['no-app', []];
  if (!stats) return ['removed', paths];
  if (!stats.isDirectory()) return unpackedName(name) === undefined ? ['no-app', []] : ['war', paths];
  const watched = paths.filter((path) => path === name || WATCHED.includes(path.slice(name.length + 1)));
  if (watched.length > 0) return ['watched', watched];
  const isLoaded = (path: string) =>
    isAtOrBelow(path, `${name}/WEB-INF/classes`) ||
    (isAtOrBelow(path, `${name}/WEB-INF`) && !PAGE.test(path) && !STATIC.test(path));
  const loaded = paths.filter((path) => isLoaded(path) && !look(directory, path)?.isDirectory());
  return loaded.length > 0 ? ['loaded', loaded] : ['served', paths];
}

/** Finds out what Tomcat makes of the change to one deployment. */
class Inquiry {
  readonly #kind: Kind;
  readonly #paths: readonly string[];
  readonly #said: DeploymentLog;
  readonly #reader: LogReader | undefined;
  readonly #unpacked: string;
  readonly #settings: AppSettings;
  /** Why files that are served as a rule are read only when this app starts. */
  readonly #whyStale: string | undefined;
  #hadDirectory = false;
  #phase: { readonly is: Phase | undefined; readonly sinceMs: number } = { is: undefined, sinceMs: 0 };
  #unpackedAtMs?: number;

  constructor(
    private readonly parts: VerdictParts,
    private readonly name: string,
    private readonly changes: ReadonlyMap<string, readonly string[]>,
    private readonly timeoutMs: number,
  ) {
    const { directory, log } = parts;
    [this.#kind, this.#paths] = kindOf(directory, name, changes.get(name) ?? []);
    this.#settings = new AppSettings(parts.finder.find(), directory, name);
    if (this.#kind === 'served') this.#whyStale = this.#settings.whyStale(this.#hasPages, timeoutMs);
    if (this.#whyStale) this.#kind = 'loaded';
    this.#said = new DeploymentLog(directory, name);
    this.#unpacked = unpackedName(name) ?? name;
    // A file that was moved here inside its directory has an old ctime. A directory's also moves with what the app writes.
    const dated = parts.switched.has(name)
      ? this.#paths.filter((path) => !look(directory, path)?.isDirectory())
      : [...new Set(this.#paths.flatMap((path) => [path, ...ancestorsOf(path)]))];
    if (this.#kind === 'removed') this.#reader = log.recent(REMOVAL_MS);
    else if (this.#kind !== 'served' && this.#kind !== 'no-app')
      this.#reader = log.since(dated.length > 0 ? dated : this.#paths);
  }

  get #hasPages(): boolean {
    return this.#paths.some((path) => PAGE.test(path));
  }

  /** Undefined while it is too early to say; null if Tomcat has nothing to load. It throws if Tomcat refuses. */
  verdictAt(elapsedMs: number): Verdict | null | undefined {
    const { name } = this;
    const { whyHidden } = this.#settings;
    if (this.#kind === 'no-app') return null;
    if (this.#kind === 'served') {
      if (whyHidden) return cannotTell(name, whyHidden);
      return elapsedMs < this.#settings.delayMs(this.#hasPages) ? undefined : null;
    }
    const { descriptor } = this.#settings;
    const changed = this.changes.get(name) ?? [];
    if (descriptor && this.#kind === 'watched' && this.#paths.join() === `${name}/META-INF/context.xml`) {
      // Nothing is reloaded, so the other files are as in any change without it.
      if (changed.length > 1 && elapsedMs < Math.min(this.timeoutMs, this.#settings.delayMs(true)))
        return undefined;
      const why = `Tomcat reads ${descriptor}, and not META-INF/context.xml of ${name}; make the change there`;
      return cannotTell(name, this.#settings.whyOldDescriptor ?? why);
    }
    const verdict = this.#byLog(elapsedMs);
    if (!verdict) return verdict;
    const why = (this.#kind === 'removed' ? undefined : whyHidden) ?? this.#whyFixed();
    if (why) return cannotTell(name, why);
    if (this.#kind === 'removed' || (verdict.whyUnknown !== null && !verdict.onlyNewAnswers)) return verdict;
    const doubt = this.#doubtOfStarted(elapsedMs);
    return doubt === null ? verdict : doubt === undefined ? undefined : cannotTell(name, doubt);
  }

  /** A Context of server.xml gets a new version only from a restart, whatever the log says of the app's other context. */
  #whyFixed(): string | undefined {
    const { directory, finder, formerPid, switched } = this.parts;
    const { name } = this;
    const { pid, startedAtMs = 0 } = finder.find(LOG_LAG_MS);
    const hasRestarted = switched.has(name)
      ? pid !== undefined && pid !== formerPid
      : this.#paths.every((path) => (look(directory, path)?.ctimeMs ?? Infinity) < startedAtMs);
    const isOldCopy = (stem: string) =>
      this.#kind === 'war' && look(directory, stem) !== undefined && !isUnpacked(directory, name, stem);
    const fixed = this.#settings.fixed.find(({ stem }) => !hasRestarted || isOldCopy(stem));
    return fixed && `Tomcat loads ${name} for ${fixed.label} only when it starts; ${unfix(fixed)}`;
  }

  /** Why an app that has started may not be this release. Null if there is no such reason; undefined while that is open. */
  #doubtOfStarted(elapsedMs: number): string | null | undefined {
    const { descriptors, finder, pages } = this.parts;
    const { name, timeoutMs } = this;
    descriptors?.tend();
    const why = descriptors?.whyMissing(name) ?? this.#settings.whyOldDescriptor;
    if (why) return why;
    // Tomcat got to the app first, and deploys it again at its next scan.
    if (this.#said.lacksDescriptor && descriptors?.wasPutBack(name))
      return elapsedMs - this.#phase.sinceMs < finder.scanMs && elapsedMs < timeoutMs
        ? undefined
        : `Tomcat has started ${name} before its descriptor was put back; restart Tomcat`;
    return this.#kind === 'war' ? pages.whyStale(name, timeoutMs) : null;
  }

  #byLog(elapsedMs: number): Verdict | null | undefined {
    for (const line of this.#reader?.read() ?? []) this.#said.hear(line);
    if (this.#reader?.hasGaps) {
      this.#reader.hasGaps = false;
      if (this.#said.phase !== 'failed') this.#said.forget();
    }
    const { phase } = this.#said;
    if (phase !== this.#phase.is) this.#phase = { is: phase, sinceMs: elapsedMs };
    if (this.#reader?.hasFiles && !this.#reader.isAtEnd && elapsedMs < this.timeoutMs) return undefined;
    this.#hadDirectory ||= look(this.parts.directory, this.#unpacked) !== undefined;
    return this.#kind === 'removed' ? this.#ofRemoval(elapsedMs) : this.#ofNewVersion(elapsedMs);
  }

  #ofRemoval(elapsedMs: number): Verdict | null | undefined {
    const { directory, finder } = this.parts;
    const { is: phase } = this.#phase;
    const isGone = look(directory, this.#unpacked) === undefined;
    if ((phase === 'undeployed' || phase === 'retired') && (isGone || elapsedMs > SILENCE_MS))
      return taken(this.name);
    // A new Tomcat has never had it.
    const [former, { pid }] = [this.parts.formerPid, finder.find(LOG_LAG_MS)];
    if (isGone && former !== undefined && pid !== former) return null;
    // While Tomcat runs, the agent leaves the directory to it for longer than a scan.
    if (this.#hadDirectory && isGone && elapsedMs < finder.scanMs) return taken(this.name);
    if (elapsedMs < Math.min(this.timeoutMs, this.#isDeaf() ? SILENCE_MS : finder.scanMs)) return undefined;
    // Nothing says what a name was that has gone, but Tomcat deploys no file other than a WAR.
    const wasFile = this.#paths.length === 1 && unpackedName(this.name) === undefined;
    return wasFile ? null : cannotTell(this.name, this.#whySilent('undeployed'));
  }

  #ofNewVersion(elapsedMs: number): Verdict | undefined {
    const { directory, finder } = this.parts;
    const { name, timeoutMs } = this;
    const { is: phase, sinceMs } = this.#phase;
    const isLate = elapsedMs > timeoutMs;
    const isStale = this.#kind === 'war' && look(directory, this.#unpacked) && !isUnpacked(directory, name);
    switch (phase) {
      case 'failed': {
        const { failure } = this.#said;
        // Tomcat may have tried a file that was still being copied here. Then its next scan tries again.
        const patienceMs = failure.includes('ZipException') ? finder.scanMs : LOG_LAG_MS;
        if (elapsedMs - sinceMs < patienceMs && !isLate) return undefined;
        throw new Error(`Tomcat could not start ${name}: ${failure}`);
      }
      case 'deploying':
      case 'reloading':
        // The time that Tomcat took to get to it is not the app's.
        if (elapsedMs > Math.min(sinceMs, timeoutMs) + timeoutMs)
          throw new Error(`Tomcat has not finished starting ${name} in ${timeoutMs} ms`);
        return undefined;
      case 'restarting':
        if (elapsedMs - sinceMs < SILENCE_MS) return undefined;
        return this.#replaced(
          `Tomcat is starting ${name} again after a failure, and logs no success for that; give it a check of its own under healthCheck.deployments`,
        );
      case 'retired':
        return this.#started();
      case 'started':
        if (!isStale) return this.#started();
        if (elapsedMs - sinceMs < finder.scanMs && !isLate) return undefined;
        return cannotTell(
          name,
          `Tomcat has started ${name}, but may serve ${this.#unpacked}/, which was not unpacked from this version; remove that directory`,
        );
      default:
        return this.#unheardOf(elapsedMs);
    }
  }

  #started(): Verdict {
    const { name } = this;
    const later = appsIn(this.parts.directory).find((app) => supersedes(app, name) && !this.changes.has(app));
    if (later === undefined) return taken(name);
    return cannotTell(
      name,
      `Tomcat sends new sessions to ${later} and not to ${name}, as it compares versions as text; give the new one a version that sorts last`,
    );
  }

  /** The old version has been stopped, so a check that asks this app sees the new one, unless it has other versions. */
  #replaced(whyUnknown: string): Verdict {
    const { name } = this;
    const apps = appsIn(this.parts.directory);
    const { path } = contextOf(name);
    const isAlone = !apps.some((app) => app !== name && contextOf(app).path === path);
    const onlyNewAnswers = (urlPath: string) => receives(name, urlPath, apps);
    return { ...cannotTell(name, whyUnknown), ...(isAlone && { onlyNewAnswers }) };
  }

  #unheardOf(elapsedMs: number): Verdict | undefined {
    const { directory, finder } = this.parts;
    const { name } = this;
    const hasLog = this.#reader?.hasFiles === true;
    if (this.#kind === 'war' && isUnpacked(directory, name)) {
      // The log says that it has begun before it unpacks, so this one will not say more.
      const waitedMs = elapsedMs - (this.#unpackedAtMs ??= elapsedMs);
      // Or it is the old directory of a WAR that has come back, and Tomcat has yet to look.
      const patienceMs = this.#unpackedAtMs === 0 ? finder.scanMs : SILENCE_MS;
      return hasLog && waitedMs < patienceMs ? undefined : this.#replaced(this.#whySilent('started'));
    }
    const willShow = this.#kind === 'war' ? hasLog || this.#hadDirectory : hasLog && this.#kind === 'watched';
    const patienceMs = this.#isDeaf() ? SILENCE_MS : willShow ? this.timeoutMs : finder.scanMs;
    if (elapsedMs < Math.min(this.timeoutMs, patienceMs)) return undefined;
    return cannotTell(name, this.#whySilent('started'));
  }

  /** It does not scan, and no hook has restarted it. */
  #isDeaf(): boolean {
    const { host, pid } = this.parts.finder.find(LOG_LAG_MS);
    return !scans(host) && pid !== undefined && pid === (this.parts.formerPid ?? pid);
  }

  #whySilent(outcome: 'started' | 'undeployed'): string {
    const { directory, finder } = this.parts;
    const { name } = this;
    const { base, host, pid } = finder.find(LOG_LAG_MS);
    if (this.#whyStale) return this.#whyStale;
    if (!scans(host)) {
      const setting = host?.autoDeploy === false ? 'autoDeploy="true"' : 'a backgroundProcessorDelay above 0';
      return `Tomcat does not scan for changes, so it has not ${outcome} ${name}; set ${setting} in ${serverXmlIn(base)}, or restart Tomcat in hooks.afterApply`;
    }
    if (this.#kind === 'loaded')
      return `Tomcat does not reload ${name} for ${this.#paths[0] ?? ''}; change WEB-INF/web.xml with it, or for classes and jars set reloadable="true" on the Context`;
    if (!this.#reader)
      return `${name} changed before the agent had started, so Tomcat's log cannot say that it has ${outcome}; set healthCheck.versionFile, or deploy while the agent runs`;
    if (!this.#reader.hasFiles)
      return `Tomcat's log was not found, so nothing says that it has ${outcome} ${name}; set "serverLog" to it`;
    if (this.#paths.some((path) => (look(directory, path)?.mtimeMs ?? 0) > Date.now()))
      return `Tomcat leaves ${name} alone while its mtime is in the future; set the clocks right, or touch it and deploy again`;
    const cure =
      pid === undefined
        ? 'see that Tomcat is running, and that "serverLog" names its log'
        : 'see that deployIgnore does not match it, and that org.apache.catalina logs at INFO to the file that "serverLog" names';
    return `Tomcat's log does not say that it has ${outcome} ${name}; ${cure}`;
  }
}

export async function awaitVerdicts(
  parts: VerdictParts,
  changes: ReadonlyMap<string, readonly string[]>,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<Verdict[]> {
  const open = new Set(Array.from(changes.keys(), (name) => new Inquiry(parts, name, changes, timeoutMs)));
  const verdicts: Verdict[] = [];
  const startMs = performance.now();
  for (let elapsedMs = 0; ; elapsedMs = performance.now() - startMs) {
    for (const inquiry of open) {
      const verdict = inquiry.verdictAt(elapsedMs);
      if (verdict !== undefined) open.delete(inquiry);
      if (verdict) verdicts.push(verdict);
    }
    if (open.size === 0) return verdicts;
    await sleep(POLL_MS, undefined, { signal });
  }
}
