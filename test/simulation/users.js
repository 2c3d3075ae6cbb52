/** The users of a simulated cluster, and what they are entitled to expect in the end. */
export class Users {
  /** Every content written, by hash, until a user overwrites or removes it somewhere. */
  standing = new Map();
  builds = new Map();
  /** The builds that fail a health check. */
  bad = new Set();
  /** Deployments that are written once and removed at most once, so that no conflict excuses anything. */
  once = new Map();
  #count = 0;
  #unrecorded = new Set();

  constructor({ random, trace, settings }) {
    Object.assign(this, { random, trace, gated: settings.gateMs !== null });
  }

  write(machine, path) {
    const hash = (++this.#count).toString(16).padStart(64, '0');
    this.trace(`${machine.name} USER writes ${path} #${this.#count}`);
    const names = path.split('/');
    for (let depth = 1; depth < names.length; depth++)
      this.#forget(machine.write(names.slice(0, depth).join('/')));
    this.#forget(machine.write(path, hash));
    this.standing.set(hash, `${path} #${this.#count}`);
    return hash;
  }

  #remove(machine, path) {
    this.trace(`${machine.name} USER removes ${path}`);
    this.#forget(machine.remove(path));
  }

  #forget(hashes) {
    for (const hash of hashes) this.standing.delete(hash);
  }

  /** Changes that no agent had recorded when their disk failed, as the hash at each path. Nothing is promised of them. */
  giveUpOn(files) {
    this.#forget(files.values());
    for (const hash of files.values()) this.#unrecorded.add(hash);
    for (const path of files.keys()) this.once.delete(path.split('/')[0]);
  }

  wasRecorded(hash) {
    return !this.#unrecorded.has(hash);
  }

  editSite(machine) {
    const path = [
      this.random.pick(['site', 'docs']),
      ...Array.from({ length: this.random.between(0, 2) }, () => this.random.pick(['x', 'y', 'z'])),
    ].join('/');
    if (this.random.chance(0.3)) this.#remove(machine, path);
    else this.write(machine, path);
  }

  deployBuild(machine) {
    this.#remove(machine, 'app');
    if (this.random.chance(0.15)) return;
    const build = this.#count;
    if (this.gated && this.random.chance(0.4)) this.bad.add(build);
    for (const name of ['index', ...['a', 'b', 'lib/c'].filter(() => this.random.chance(0.5))])
      this.builds.set(this.write(machine, `app/${name}`), build);
  }

  /** Returns the hash of a build of one file. */
  newBuild(bad, hash = (++this.#count).toString(16).padStart(64, '0')) {
    this.builds.set(hash, this.#count);
    if (bad) this.bad.add(this.#count);
    return hash;
  }

  dropBuild(machine, bad) {
    return this.newBuild(bad, this.write(machine, 'app/index'));
  }

  addOnce(machine, oneHistory) {
    const name = `once-${this.#count}`;
    this.write(machine, this.random.pick([name, `${name}/file`]));
    // A node that gives its history up has no records, and can prove no removal.
    if (oneHistory) this.once.set(name, 'present');
  }

  removeOnce(machine) {
    const name = this.random.pick([...this.once.keys()].filter((other) => machine.files.has(other)));
    if (!name) return;
    this.#remove(machine, name);
    if (machine.mayBeDamaged(name)) this.once.delete(name);
    else this.once.set(name, 'removed');
  }
}
