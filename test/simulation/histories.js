import { orderAdoption } from '../../dist/src/deploy/adopt.js';
import { Machine } from './machine.js';

/** A machine that fails the run if it gives up a history that it has called shared, with no operator's word. */
export class WatchedMachine extends Machine {
  #founding;
  #shared = false;

  start() {
    if (this.running) return;
    const { meta } = this.tables;
    if (this.world.forgetsSharing && meta?.has('lineage'))
      meta.set('lineage', meta.get('lineage').replace('"shared":true', '"shared":false'));
    super.start();
    const { life } = this;
    const look = () => life.alive && this.#look(life.node.peers.announcement.lineage.history);
    life.node.replica.onAdvance(look);
    life.node.peers.onChange(look);
  }

  #look(history) {
    if (history?.founding.id !== this.#founding) {
      if (this.#shared && !this.world.givenUp.has(this.#founding))
        this.world.failures.push(
          `gave way: ${this.name} left the shared history ${this.#founding} by itself`,
        );
      [this.#founding, this.#shared] = [history?.founding.id, false];
    }
    this.#shared ||= history?.shared ?? false;
  }
}

/** Starts the nodes in up to three groups that cannot reach each other, each with content of its own. */
export async function foundApart({ random, network, scheduler, machines }, users) {
  const groups = new Map(machines.map((machine) => [machine, random.between(1, 3)]));
  for (const [one, group] of groups)
    for (const [other, others] of groups)
      if (group !== others) network.blocked.add(`${one.name}>${other.name}`);
  for (const machine of machines) {
    if (random.chance(0.6)) users.deployBuild(machine);
    machine.start();
  }
  await scheduler.runFor(random.pick([3200, 5000, 8000]));
  if (random.chance(0.7)) network.blocked.clear();
}

/** An operator runs `adopt` on this node, and names any peer. False if it is refused. */
export function adoptAt({ name, life }, { random, givenUp, trace }) {
  const peers = life?.alive && !life.paused ? life.node.peers.all() : [];
  const foreign = peers.filter(({ identity }) => life.node.foreign.has(identity.name));
  if (foreign.length === 0) return false;
  const { commitsLeft } = life;
  life.commitsLeft = Infinity;
  const { from, to } = orderAdoption(life.node, random.pick(foreign).identity.name);
  life.commitsLeft = commitsLeft;
  trace(`${name} OPERATOR adopts ${to} for ${from}`);
  givenUp.add(from);
  return true;
}

/** What an operator does about `foreign-history`. Now and then two of them act at once. */
export function adoptOnOneSide(machines, world) {
  const listing = machines.filter(({ life }) =>
    life.node.problems.list().some(({ code }) => code === 'foreign-history'),
  );
  if (listing.length === 0) return;
  adoptAt(world.random.pick(listing), world);
  if (world.random.chance(0.3)) adoptAt(world.random.pick(listing), world);
}

/** An empty node starts to pull the history of a lone master, at about the time when both meet production. */
export const imageAndNewcomer = {
  nodes: 4,
  async tell({ random, network, scheduler, machines, settings, failures }, users) {
    const [image, newcomer, ...production] = machines;
    Object.assign(settings, { majorityOnly: false });
    const cut = (one, other) =>
      network.blocked.add(`${one.name}>${other.name}`).add(`${other.name}>${one.name}`);
    for (const other of production) for (const one of [image, newcomer]) cut(one, other);
    for (const founder of [image, production[0]]) users.addOnce(founder, false);
    for (const machine of [image, ...production]) machine.start();
    await scheduler.runFor(8000);
    network.slowestMs = 50;
    const foundingOf = ({ life }) => life.node.replica.head?.founding.id;
    const own = foundingOf(image);
    // The newcomer does not hear of production, so it goes on pulling. A start makes a node dial at once.
    for (const other of production) other.crash();
    await scheduler.runFor(100);
    network.blocked.clear();
    for (const other of production) cut(newcomer, other);
    for (const machine of production) machine.start();
    await scheduler.runFor(random.between(0, 200));
    newcomer.start();
    await scheduler.runFor(5000);
    network.blocked.clear();
    await scheduler.runFor(10_000);
    if (foundingOf(image) !== own && foundingOf(newcomer) === own) failures.push('left behind: the newcomer');
  },
};

/** Two pairs share a history each. One pair goes down, and one of its nodes comes back and meets only the other pair. */
export const restartAmongStrangers = {
  nodes: 4,
  async tell({ network, scheduler, machines, settings }, users) {
    const [ours, theirs] = [machines.slice(0, 2), machines.slice(2)];
    Object.assign(settings, { majorityOnly: false });
    for (const one of ours)
      for (const other of theirs)
        network.blocked.add(`${one.name}>${other.name}`).add(`${other.name}>${one.name}`);
    for (const [founder] of [ours, theirs]) users.addOnce(founder, false);
    for (const machine of machines) machine.start();
    await scheduler.runFor(8000);
    for (const machine of ours) machine.crash();
    network.blocked.clear();
    ours[0].start();
    await scheduler.runFor(10_000);
  },
};
