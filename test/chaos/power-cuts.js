// Cuts the power of real agents while they are deployed to, and checks what the cluster holds afterwards.
import fs from 'node:fs';
import { isDeepStrictEqual } from 'node:util';
import { seededRandom } from '../simulation/scheduler.js';
import { Cluster, run, until } from '../support/agents.js';
import { giveDisk } from '../support/disks.js';
import { appsIn, deploying, EDITS } from './edits.js';
import { interrupt, MOMENTS, SETTLE_MS } from './interruption.js';
import { allowedVersions, violationsOn } from './verdict.js';
import { appOf, describe, isAbsent, isAmong, versionOn } from './versions.js';

/** With two disks, the first has the state and the second the content. */
const LAYOUTS = {
  'ext4 with one disk': ['ext4'],
  'xfs with two disks': ['xfs', 'xfs'],
  'xfs with one disk': ['xfs'],
  'ext4 with two disks': ['ext4', 'ext4'],
};
const VICTIMS = {
  'the origin': (origin) => [origin],
  'a receiver': (origin, receiver) => [receiver],
  'all nodes': (origin) => origin.cluster.nodes,
};
/** No edit empties the directory, which the agent would take for a missing volume. */
const LEAST_APPS = 3;

/** Deals every value once before any comes again, so that a short run has them all. */
function dealer(random, values) {
  let deck = [];
  return () => {
    if (deck.length === 0) deck = [...values];
    return deck.splice(random.between(0, deck.length - 1), 1)[0];
  };
}

function planCuts(count, random) {
  const layouts = Object.keys(LAYOUTS);
  const dealers = Object.entries({
    edit: Object.keys(EDITS),
    // Only the origin holds files that its agent did not write, so it is cut twice as often.
    victim: ['the origin', ...Object.keys(VICTIMS)],
    moment: MOMENTS,
    journal: ['committed', 'not committed'],
  }).map(([key, values]) => [key, dealer(random, values)]);
  return Array.from({ length: count }, (_, index) => ({
    layout: layouts[Math.floor((index * layouts.length) / Math.max(count, layouts.length))],
    ...Object.fromEntries(dealers.map(([key, deal]) => [key, deal()])),
    seed: random.between(0, 2 ** 30),
  }));
}

/** Three agents on disks of one layout, and the content that they should hold. */
class Rig {
  cluster = new Cluster({ failureTimeout: '1s', settleTime: `${SETTLE_MS}ms` });
  nodes = ['n1', 'n2', 'n3'].map((name) => this.cluster.add(name));
  content = new Map();
  /** What the latest cut did, for whoever has to explain a failure. */
  story = [];
  #builds = 0;

  constructor(layout) {
    this.layout = layout;
  }

  async start() {
    while (this.content.size <= LEAST_APPS) {
      const name = `app-${++this.#builds}`;
      this.content.set(name, appOf(name, this.#builds));
      this.nodes[0].write(this.content.get(name));
    }
    for (const node of this.nodes) for (const type of LAYOUTS[this.layout]) giveDisk(node, type);
    await Promise.all(this.nodes.map((node) => node.start()));
    await this.#recovered();
  }

  /** Resolves to the `outcome` of the edit, and the `violations` of the promises. */
  async cut(plan) {
    await this.#restock();
    const { cluster, nodes, content } = this;
    const random = seededRandom(plan.seed);
    const origin = random.pick(nodes);
    const victims = VICTIMS[plan.victim](origin, random.pick(nodes.filter((node) => node !== origin)));
    const fraction = random.between(0, 999) / 1000;
    const edit = EDITS[plan.edit]({ origin, build: ++this.#builds, content, random });
    const { name, after } = edit;
    const before = content.get(name) ?? {};
    this.story = [
      `origin ${origin.name}, master ${(await origin.status()).master}`,
      `before: ${describe(before)}`,
      `after: ${describe(after)}`,
    ];

    const commitsJournal = plan.journal === 'committed';
    const seen = await interrupt(cluster, edit, {
      origin,
      victims,
      moment: plan.moment,
      commitsJournal,
      fraction,
    });
    this.story.push(`cut at ${seen.time.toISOString()}, after ${seen.passed.length} steps`);
    this.story.push(...seen.stretched.map((version) => `stood for the settle time: ${describe(version)}`));
    for (const node of victims) this.story.push(`the cut left on ${node.name}:\n${await listing(node)}`);
    const leftOnOrigin = victims.includes(origin) ? versionOn(origin, name) : undefined;
    // An app server may start before its agent. Only the origin's own copy is the user's to sync.
    const atBoot = victims
      .filter((node) => edit.request || node !== origin)
      .flatMap((node) => violationsOn(node, content, name, [before, after, ...seen.stretched]))
      .filter(({ kind }) => kind === 'torn')
      .map(({ message }) => ({ kind: 'damaged at boot', message }));

    for (const node of victims) node.spawn();
    await seen.answered;
    if (seen.refusal) throw new Error(`the API refused the edit with status ${seen.refusal}`);
    this.story.push(`acknowledged by ${seen.acknowledgement ?? 'nobody'}`);
    await this.#recovered();

    const allowed = allowedVersions({ before, edit, seen, leftOnOrigin });
    const violations = [...nodes.flatMap((node) => violationsOn(node, content, name, allowed)), ...atBoot];
    const version = versionOn(origin, name);
    if (isAbsent(version)) content.delete(name);
    else content.set(name, version);
    return { outcome: outcomeOf(version, before, after, seen), violations };
  }

  /** Returns the folder that has them. */
  async keepLogs() {
    const folder = `${this.cluster.root}-logs`;
    fs.mkdirSync(folder);
    fs.writeFileSync(`${folder}/story.txt`, `${this.story.join('\n')}\n`);
    for (const node of this.nodes) {
      fs.writeFileSync(`${folder}/${node.name}.log`, node.output);
      const answers = await Promise.all([node.status(), node.decisions(), node.get('/revisions')]).catch(
        String,
      );
      fs.writeFileSync(`${folder}/${node.name}.json`, JSON.stringify(answers, null, 2));
    }
    return folder;
  }

  /** Mounts outlive a process. This does not wait, so that a cut under way cannot mount or start anything again. */
  abandon() {
    for (const node of this.nodes) node.process?.kill('SIGKILL');
    for (const node of this.nodes) for (const disk of node.disks ?? []) disk.discard();
    fs.rmSync(this.cluster.root, { recursive: true, force: true });
  }

  async #restock() {
    while (appsIn(this.content).length < LEAST_APPS) {
      const { name, after, request } = deploying(this.nodes[0], `app-${++this.#builds}`, this.#builds);
      const response = await request();
      if (!response.ok) throw new Error(`a deploy between two cuts failed: ${await response.text()}`);
      this.content.set(name, after);
      await this.#recovered();
    }
  }

  /** Waits for equal directories, and then until every node sees all in sync and lists no problem. */
  async #recovered() {
    await this.cluster.converged(undefined, this.nodes);
    await until(async () => {
      for (const { node, members, problems } of await Promise.all(this.nodes.map((each) => each.status())))
        if (problems.length > 0 || members.some(({ state }) => state !== 'in-sync'))
          throw new Error(`${node} lists ${JSON.stringify({ problems, members })}`);
      return true;
    });
  }
}

const listing = async (node) =>
  (await run('find', [node.dir, '-printf', '  %y inode %i, ctime %C+, %s bytes: %P\n'])).stdout;

function outcomeOf(version, before, after, { acknowledgement, stretched }) {
  if (acknowledgement) return 'acknowledged, and stood';
  if (isDeepStrictEqual(version, after)) return 'not acknowledged, but stood';
  if (isDeepStrictEqual(version, before)) return 'not acknowledged, and undone';
  return isAmong(stretched, version)
    ? 'not acknowledged, and a stretched copy shipped in part'
    : 'not acknowledged, and the whole files that the cut left of a copy shipped';
}

function printCounts(results) {
  for (const key of ['layout', 'edit', 'victim', 'moment', 'journal', 'outcome']) {
    const values = results.map((result) => result[key]);
    const counts = [...new Set(values)]
      .sort()
      .map((value) => `${value}: ${values.filter((other) => other === value).length}`);
    console.log(`${key.padEnd(8)} ${counts.join('; ')}`);
  }
}

/** Resolves to whether every cut passed. After a failure it goes on with a new cluster. */
export async function runPowerCuts(count, seed) {
  console.log(`3 nodes, ${count} power cuts, seed ${seed}`);
  const startMs = performance.now();
  const results = [];
  let rig;
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => {
      rig?.abandon();
      process.exit(1);
    });
  }
  try {
    for (const [index, plan] of planCuts(count, seededRandom(seed)).entries()) {
      if (rig?.layout !== plan.layout || results.at(-1).failed) {
        await rig?.cluster.close();
        rig = new Rig(plan.layout);
        rig.started = rig.start();
      }
      const { outcome, violations } = await rig.started
        .then(() => rig.cut(plan))
        .catch(({ message }) => ({ violations: [{ kind: 'did not recover', message }] }));
      const failed = violations.length > 0;
      results.push({ ...plan, failed, outcome: failed ? `FAILED, ${violations[0].kind}` : outcome });
      if (failed) {
        const { layout, edit, victim, moment, journal } = plan;
        const lines = violations.map(({ kind, message }) => `  ${kind}: ${message}`);
        const heading = `cut ${index + 1} FAILED: ${layout}; ${edit}; ${victim}; ${moment}; journal ${journal}`;
        rig.story.push(heading, ...lines);
        console.log(`${heading}\n${lines[0]}\n  the logs are in ${await rig.keepLogs()}`);
      }
      if (results.length % 20 === 0) console.log(`${results.length} cuts`);
    }
  } finally {
    await rig?.cluster.close();
  }
  printCounts(results);
  const failures = results.filter(({ failed }) => failed).length;
  const summary = `${results.length} power cuts in ${Math.round((performance.now() - startMs) / 1000)} s`;
  if (failures > 0) console.log(`FAILED: ${failures} of ${summary}`);
  else console.log(`${summary}: no acknowledged change lost, nothing came back, nothing torn.`);
  return failures === 0;
}
