import { assembleNode } from '../../dist/agents/node.js';
import { DefaultSynchronizationPolicy } from '../../dist/src/index.js';
import { MERGE_POLICIES, SITE_MERGE_POLICIES } from '../../dist/src/sync-policy/merge-policy.js';
import { simulatedDisk } from './disk.js';
import { Filesystem } from './filesystem.js';
import { memoryDatabase } from './memory-database.js';
import { takeOrders } from './releases.js';
import { simulatedServer } from './server.js';

const EPOCH_MS = 1_800_000_000_000;

/** A server: what survives a crash, and the agent process ("life") that runs the production code on it. */
export class Machine {
  tables = {};
  stored = new Set();
  kept = new Set();
  /** What has befallen the filesystem since each deployment was last scanned. */
  incidents = new Map();
  skewMs = 0;
  life = null;

  constructor(name, world, ownSettings) {
    const filesystem = new Filesystem(world.scheduler);
    Object.assign(this, { name, world, ownSettings, filesystem, files: filesystem.files });
  }

  get running() {
    return this.life?.alive === true;
  }

  now() {
    return EPOCH_MS + this.world.scheduler.nowMs + this.skewMs;
  }

  start() {
    if (this.running) return;
    const { scheduler, random, network, settings, policyOptions, trace } = this.world;
    const { mergePolicy, siteMergePolicy } = this.world;
    const life = (this.life = {
      name: this.name,
      alive: true,
      paused: false,
      links: [],
      commitsLeft: Infinity,
    });
    life.clock = {
      now: () => this.now(),
      monotonic: () => scheduler.nowMs,
      after(delayMs, run) {
        const fire = () => {
          if (life.alive && !life.paused) return run();
          if (life.alive) cancel = scheduler.after(200, fire);
          return 'settled';
        };
        let cancel = scheduler.after(delayMs, fire);
        return () => cancel();
      },
    };
    life.database = memoryDatabase(this.tables, {
      guard() {
        if (!life.alive) throw new Error('the process is dead');
      },
      committed: () => --life.commitsLeft === 0 && this.crash(),
    });
    const write = (fields, message) => {
      if (!life.alive) return;
      if (fields.code === 'sync-failed') this.world.failures.push(`${this.name}: ${message}`);
      trace(`${this.name} ${message} ${JSON.stringify(fields)}`);
    };
    life.node = assembleNode(
      { ...settings, ...this.ownSettings, name: this.name, address: `${this.name}:1` },
      {
        clock: life.clock,
        network: network.attach(life),
        database: life.database,
        newId: random.id,
        server: settings.gateMs === null ? null : simulatedServer(this, life, this.world),
        log: { debug: () => {}, info: write, warn: write, error: write },
        fatal: (error) => this.world.failures.push(`${this.name}: ${error.message}`),
        policy: new DefaultSynchronizationPolicy({ ...policyOptions, now: () => life.node.time.now() }),
        mergePolicy: { name: mergePolicy, policy: MERGE_POLICIES[mergePolicy] },
        siteMergePolicy: { name: siteMergePolicy, policy: SITE_MERGE_POLICIES[siteMergePolicy] },
        makeDisk: (needs) => simulatedDisk(this, life, needs, this.world),
      },
    );
    life.deploys = takeOrders(life, settings.failureTimeoutMs);
    life.node.start();
  }

  /** Its connections are reset, or go silent. The disk may lose what was not synced, and may come back from a snapshot. */
  crash(silently = false) {
    if (!this.running) return;
    this.world.trace(`${this.name} CRASHES`);
    this.life.alive = false;
    if (!silently) for (const link of this.life.links) link.reset();
    if (silently || this.world.diskRandom.chance(0.5)) this.#losePower();
  }

  #losePower() {
    const { filesystem, world } = this;
    // Before the founding there is no other version to go back to.
    if (!this.life.node.replica.head) return;
    const aliveMs = filesystem.now();
    const incident = { kind: 'power-cut', stopped: false, aliveMs, bootedMs: aliveMs, noticedMs: aliveMs };
    this.#befall(
      incident,
      () => filesystem.losePower(world.diskRandom) && world.trace(`${this.name} LOSES WRITES`),
    );
    if (!this.snapshot) this.snapshot = { restore: filesystem.snapshot(), toMs: filesystem.stamp };
    else {
      world.trace(`${this.name} IS RESTORED FROM A SNAPSHOT`);
      const { restore, toMs } = this.snapshot;
      this.#befall({ kind: 'rollback', toMs, fromMs: filesystem.stamp }, restore);
    }
  }

  #befall(incident, change) {
    const { placement } = this.life.node;
    const paths = () => [...this.files.keys(), ...placement.values().map(({ item }) => item.relativePath)];
    const unrecorded = paths().filter(
      (path) => placement.get(path)?.signature[0] !== this.files.get(path)?.inode,
    );
    this.world.unrecorded(new Map(unrecorded.map((path) => [path, this.files.get(path)?.hash])));
    change();
    for (const name of new Set(paths().map((path) => path.split('/')[0])))
      this.incidents.set(name, [...(this.incidents.get(name) ?? []), incident]);
  }

  /** An edit of the deployment may be rejected along with damage. */
  mayBeDamaged(deployment) {
    return this.incidents.has(deployment) || (this.tables.repairs?.has(deployment) ?? false);
  }

  /** A user's write, with `hash` undefined for a directory. Returns the hashes that it overwrote. */
  write(path, hash) {
    if (hash === undefined && this.files.has(path) && !this.files.get(path).hash) return [];
    const gone = this.remove(path);
    this.filesystem.set(path, { hash, changedAt: this.now(), mtime: this.now() });
    return gone;
  }

  remove(path) {
    const gone = [...this.files].filter(([other]) => other === path || other.startsWith(`${path}/`));
    if (gone.length > 0) this.filesystem.set(path);
    if (this.running) this.life.node.disk.hint(path.split('/')[0]);
    return gone.flatMap(([, { hash }]) => hash ?? []);
  }
}
