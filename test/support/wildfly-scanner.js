import fs from 'node:fs';
import { join } from 'node:path';

const ARCHIVE = /\.(?:war|ear|jar)$/;

/**
 * Plays WildFly's deployment scanner, with its default settings, by the documented marker protocol:
 * a packed archive deploys when its mtime changes, an exploded one only at a `.dodeploy`, and taking
 * `.deployed` away undeploys. Content with the word "broken" fails. A deployment takes two scans.
 */
export class Scanner {
  /** What it has done, such as `deploy app.war: CONTENT`. */
  log = [];
  /** The mtime of each deployment that runs. */
  #running = new Map();
  #starting = new Map();
  #timer;

  constructor(node) {
    this.node = node;
    this.resume();
    node.cluster.cleanups.push(() => this.pause());
  }

  pause = () => clearInterval(this.#timer);
  resume = () => (this.#timer = setInterval(() => this.#scan(), 50));

  #stat = (path) => fs.statSync(this.node.path(path), { throwIfNoEntry: false });

  #mark(name, suffix, text = name) {
    for (const other of ['dodeploy', 'isdeploying', 'deployed', 'failed', 'undeployed'])
      if (other !== suffix) fs.rmSync(this.node.path(`${name}.${other}`), { force: true });
    fs.writeFileSync(this.node.path(`${name}.${suffix}`), text);
  }

  #archives(directory = '') {
    return fs.readdirSync(this.node.path(directory), { withFileTypes: true }).flatMap((entry) => {
      const path = join(directory, entry.name);
      if (ARCHIVE.test(path)) return path;
      return entry.isDirectory() && entry.name !== 'WEB-INF' ? this.#archives(path) : [];
    });
  }

  #isDue(name, stats) {
    if (this.node.has(`${name}.dodeploy`)) return true;
    if (!stats.isFile() || this.node.has(`${name}.skipdeploy`)) return false;
    const refused = ['failed', 'undeployed'].some(
      (suffix) => this.#stat(`${name}.${suffix}`)?.mtimeMs >= stats.mtimeMs,
    );
    return !refused && this.#running.get(name)?.mtimeMs !== stats.mtimeMs;
  }

  #begin(name, stats) {
    const paths = stats.isFile() ? [''] : fs.readdirSync(this.node.path(name), { recursive: true }).sort();
    const files = paths.map((path) => join(name, path)).filter((path) => this.#stat(path).isFile());
    this.#starting.set(name, { stats, content: files.map(this.node.read).join('') });
    fs.writeFileSync(this.node.path(`${name}.isdeploying`), name);
  }

  #finish(name, { stats, content }) {
    this.#starting.delete(name);
    this.#running.delete(name);
    if (content.includes('broken')) {
      this.log.push(`fail ${name}`);
      return this.#mark(name, 'failed', `{"Failed services" =>\n  "${name} lacks a class"}`);
    }
    this.log.push(`deploy ${name}: ${content}`);
    this.#running.set(name, stats);
    this.#mark(name, 'deployed');
    fs.utimesSync(this.node.path(`${name}.deployed`), stats.mtime, stats.mtime);
  }

  #scan() {
    for (const [name, begun] of this.#starting) this.#finish(name, begun);
    for (const [name, stats] of this.#running) {
      if (this.node.has(`${name}.deployed`) && (this.node.has(name) || !stats.isFile())) continue;
      this.#running.delete(name);
      this.log.push(`undeploy ${name}`);
      this.#mark(name, 'undeployed');
    }
    for (const name of this.#archives()) {
      const stats = this.#stat(name);
      if (stats && this.#isDue(name, stats)) this.#begin(name, stats);
    }
  }
}
