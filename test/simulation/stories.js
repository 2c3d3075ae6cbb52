// Orders of events that once went wrong, and that random seeds seldom find. The seed only varies their timing.

const HOUR_MS = 3_600_000;

/** Only the nodes within each group can reach each other. */
function split({ network, machines }, ...groups) {
  network.blocked.clear();
  for (const one of machines)
    for (const other of machines)
      if (one !== other && !groups.some((group) => group.includes(one) && group.includes(other)))
        network.blocked.add(`${one.name}>${other.name}`);
}

async function found(world, users, settle) {
  world.settings.majorityOnly = false;
  users.write(world.machines[0], 'site/index');
  await settle();
}

export const STORIES = {
  'clocks make each of two foundings seem the earlier': {
    nodes: 2,
    async tell(world, users) {
      const { random, scheduler, machines, network } = world;
      world.settings.majorityOnly = false;
      split(world);
      for (const machine of machines) {
        users.addOnce(machine, false);
        machine.start();
      }
      await scheduler.runFor(6000);
      network.blocked.clear();
      for (let jump = 0; jump < 200; jump++) {
        random.pick(machines).skewMs += HOUR_MS;
        await scheduler.runFor(random.between(0, 40));
      }
    },
  },

  'a founder gives its history up at once': {
    nodes: 2,
    async tell(world, users) {
      const { scheduler, machines, network } = world;
      const [first, second] = machines;
      world.settings.majorityOnly = false;
      split(world);
      for (const machine of machines) users.addOnce(machine, false);
      first.start();
      await scheduler.runFor(6000);
      second.start();
      while (!second.life.node.replica.head) await scheduler.runFor(1);
      network.blocked.clear();
      // A start makes a node dial at once.
      first.crash();
      first.start();
    },
  },

  'a rejection arrives by way of a second merge': {
    nodes: 4,
    async tell(world, users, settle) {
      const { scheduler, machines, failures } = world;
      const [a, b, c, d] = machines;
      await found(world, users, settle);
      split(world, [a, b], [c, d]);
      await scheduler.runFor(8000);
      const lost = users.write(a, 'site/index');
      await scheduler.runFor(2000);
      users.write(c, 'site/index');
      split(world, [b, c, d]);
      await scheduler.runFor(8000);
      users.addOnce(a, true);
      await scheduler.runFor(4000);
      await settle();
      if (!a.kept.has(lost)) failures.push('lost: a has not kept its rejected edit');
    },
  },

  "a paused peer holds a dead node's connection": {
    nodes: 3,
    async tell(world, users, settle) {
      const { random, scheduler, machines } = world;
      const [a, b] = machines;
      await found(world, users, settle);
      b.life.paused = true;
      a.crash(true);
      a.start();
      await scheduler.runFor(random.between(2000, 9000));
      b.life.paused = false;
      await scheduler.runFor(8000);
    },
  },

  'a node catches up from one that skipped revisions': {
    nodes: 5,
    async tell(world, users, settle) {
      const { scheduler, machines, failures } = world;
      const [a, b, ...others] = machines;
      await found(world, users, settle);
      split(world, [a, b], others);
      await scheduler.runFor(8000);
      const lost = users.write(a, 'site/index');
      await scheduler.runFor(2000);
      users.write(others[0], 'site/index');
      // The revision that rejects the edit is not the last that `a` takes, and `a` alone tells `b`.
      split(world, [a, ...others]);
      await scheduler.runFor(8000);
      users.addOnce(others[0], true);
      await scheduler.runFor(2000);
      split(world, [a, b], others);
      await scheduler.runFor(12_000);
      if (!b.kept.has(lost)) failures.push('lost: b has not kept the rejected edit');
    },
  },
};
