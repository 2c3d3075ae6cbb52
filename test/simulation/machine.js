import { assembleNode } from '../../dist/agents/node.js';
import { DefaultSynchronizationPolicy } from '../../dist/src/index.js';
import { MERGE_POLICIES, SITE_MERGE_POLICIES } from '../../dist/src/sync-policy/merge-policy.js';
import { simulatedDisk } from './disk.js';
import { memoryDatabase } from './memory-database.js';
import { simulatedServer } from './server.js';

const EPOCH_MS = 1_800_000_000_000;

/** A server: what survives a crash, and the agent process ("life") that runs the production code on it. */
export class Machine {
  tables = {};
  files = new Map();
  stored = new Set();
  kept = new Set();
  inodes = 0;
  skewMs = 0;
  life = null;

  constructor(name, world, ownSettings) {
    Object.assign(this, { name, world, ownSettings });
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
    life.node.start();
  }

  /** A killed process has its connections reset; one that lost power just goes silent. */
  crash(silently = false) {
    if (!this.running) return;
    this.world.trace(`${this.name} CRASHES`);
    this.life.alive = false;
    if (!silently) for (const link of this.life.links) link.reset();
  }

  /** A user's write, with `hash` undefined for a directory. Returns the hashes that it overwrote. */
  write(path, hash) {
    if (hash === undefined && this.files.has(path) && !this.files.get(path).hash) return [];
    const gone = this.remove(path);
    this.files.set(path, { hash, inode: ++this.inodes, changedAt: this.now(), mtime: this.now() });
    return gone;
  }

  remove(path) {
    const gone = [...this.files].filter(([other]) => other === path || other.startsWith(`${path}/`));
    for (const [other] of gone) this.files.delete(other);
    if (this.running) this.life.node.disk.hint(path.split('/')[0]);
    return gone.flatMap(([, { hash }]) => hash ?? []);
  }
}
