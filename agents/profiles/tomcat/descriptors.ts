import {
  closeSync,
  constants,
  fchmodSync,
  fchownSync,
  fstatSync,
  fsyncSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { causeOf } from '../../../src/base/errors.js';
import type { Problem } from '../../../src/base/problems.js';
import { attempt } from '../java-processes.js';
import { look } from '../profile.js';
import { descriptorsOf, stemOf, type Home } from './app-settings.js';
import { MOST_SETTINGS_BYTES } from './server-xml.js';
import { appsIn } from './webapps.js';

/** After its scan, for Tomcat to stop an app and delete its files. */
const GRACE_MS = 60_000;

const namesIn = (directory: string) =>
  (attempt(() => readdirSync(directory)) ?? []).filter((name) => name.endsWith('.xml'));

/** In one step, with its mode and owner. A symlink stays one, as Tomcat deletes only the link. */
function copy(from: string, to: string): void {
  const temporary = `${to}.deploysync`;
  rmSync(temporary, { force: true });
  const target = attempt(() => readlinkSync(from));
  if (target !== undefined) symlinkSync(target, temporary);
  else {
    const fds = [openSync(from, constants.O_RDONLY | constants.O_NOFOLLOW | constants.O_NONBLOCK)];
    try {
      const [source = -1] = fds;
      const stats = fstatSync(source);
      if (!stats.isFile() || stats.size > MOST_SETTINGS_BYTES)
        throw new Error('it is no file of up to 1 MiB');
      const fd = openSync(temporary, 'wx', 0o600);
      fds.push(fd);
      writeFileSync(fd, readFileSync(source));
      // Only root may give a file away.
      for (const uid of [-1, stats.uid]) attempt(() => fchownSync(fd, uid, stats.gid));
      fchmodSync(fd, stats.mode & 0o777);
      fsyncSync(fd);
    } finally {
      for (const fd of fds) closeSync(fd);
    }
  }
  renameSync(temporary, to);
}

/**
 * Tomcat deletes `conf/Catalina/localhost/shop.xml` when `shop.war` goes. This keeps a copy, and puts it back when
 * the app returns. A WAR can be removed by hand, so the copy is made ahead of any removal.
 */
export class Descriptors {
  /** The copies for apps that are here, and for those that have gone. An empty one stands for a file that could not be copied. */
  readonly #live: string;
  readonly #removed: string;
  readonly #copied = new Map<string, string>();
  readonly #backSinceMs = new Map<string, number>();
  readonly #putBack = new Set<string>();
  readonly #missing = new Map<string, string>();
  readonly #unkept = new Map<string, string>();
  #apps = new Set<string>();

  constructor(
    private readonly directory: string,
    stateDir: string,
    private readonly finder: { find(): Home; readonly scanMs: number },
    private readonly isUnpacked: (name: string) => boolean,
  ) {
    this.#live = join(stateDir, 'descriptors');
    this.#removed = join(this.#live, 'removed');
  }

  /** It runs just after a switch, and not before it: Tomcat fails on a descriptor whose app is not there. */
  tend(): void {
    const conf = descriptorsOf(this.finder.find());
    // Listed before the apps are, so that one which Tomcat has deleted is not taken for the operator's removal.
    const present = new Set(namesIn(conf));
    const [live, removed] = [new Set(namesIn(this.#live)), new Set(namesIn(this.#removed))];
    this.#missing.clear();
    this.#unkept.clear();
    const apps = new Set(
      appsIn(this.directory).flatMap((app) => (this.#isLeftOver(app) ? [] : `${stemOf(app)}.xml`)),
    );
    const before = this.#apps;
    this.#apps = apps;
    for (const name of new Set([...present, ...live, ...removed])) {
      try {
        if (!apps.has(name)) {
          const isLastChance = before.has(name) && present.has(name);
          if (isLastChance) this.#keep(conf, name, live.has(name));
          this.#copied.delete(name);
          this.#backSinceMs.delete(name);
          this.#putBack.delete(name);
          if (live.has(name) || isLastChance) renameSync(join(this.#live, name), join(this.#removed, name));
        } else if (present.has(name)) {
          this.#keep(conf, name, live.has(name));
          if (removed.has(name) && this.#isPastDeletion(name)) rmSync(join(this.#removed, name));
        } else if (removed.has(name)) this.#restore(conf, name, live.has(name) ? this.#live : this.#removed);
        else if (attempt(() => readdirSync(conf))) rmSync(join(this.#live, name));
      } catch (error) {
        this.#unkept.set(
          name,
          `the agent cannot keep a copy of ${join(conf, name)}, which Tomcat deletes if the app is removed: ${causeOf(error)}; let the agent's user read it, or keep a copy yourself`,
        );
      }
    }
  }

  /** The directory of a WAR that has gone. */
  #isLeftOver(app: string): boolean {
    return app === stemOf(app) && this.isUnpacked(app);
  }

  /** An app may return while Tomcat is still undeploying it. */
  #isPastDeletion(name: string): boolean {
    const sinceMs = this.#backSinceMs.get(name) ?? performance.now();
    this.#backSinceMs.set(name, sinceMs);
    return performance.now() > sinceMs + this.finder.scanMs + GRACE_MS;
  }

  #keep(conf: string, name: string, hasCopy: boolean): void {
    const stats = look(conf, name);
    const version = stats && `${stats.ino} ${stats.ctimeMs} ${stats.size}`;
    if (!version || (hasCopy && this.#copied.get(name) === version)) return;
    mkdirSync(this.#removed, { recursive: true, mode: 0o700 });
    if (!hasCopy) writeFileSync(join(this.#live, name), '', { mode: 0o600, flag: 'wx' });
    copy(join(conf, name), join(this.#live, name));
    this.#copied.set(name, version);
  }

  #restore(conf: string, name: string, from: string): void {
    const [kept, to] = [join(from, name), join(conf, name)];
    const lost = `Tomcat deleted ${to} when the app was removed`;
    if (look(from, name)?.size === 0)
      return void this.#missing.set(
        name,
        `${lost}, and the agent had not been able to copy it; write it again, or delete ${kept}`,
      );
    try {
      copy(kept, to);
    } catch (error) {
      return void this.#missing.set(
        name,
        `${lost}, and the agent cannot put it back: ${causeOf(error)}; copy ${kept} there`,
      );
    }
    this.#putBack.add(name);
    if (from !== this.#live) renameSync(kept, join(this.#live, name));
    else rmSync(join(this.#removed, name));
  }

  wasPutBack(app: string): boolean {
    return this.#putBack.has(`${stemOf(app)}.xml`);
  }

  /** Why the app is without the descriptor that it had. */
  whyMissing(app: string): string | undefined {
    return this.#missing.get(`${stemOf(app)}.xml`);
  }

  problems(): Problem[] {
    return [...this.#missing, ...this.#unkept].map(([, message]) => ({
      code: 'descriptor',
      path: null,
      message,
    }));
  }
}
