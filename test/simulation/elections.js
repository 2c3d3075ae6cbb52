/** The master is paused until the others have chosen another, and then meets that one. */
export const pausedMaster = {
  nodes: 3,
  async tell({ random, scheduler, machines, failures }, users) {
    users.addOnce(machines[0], false);
    for (const machine of machines) machine.start();
    await scheduler.runFor(5000);
    const masterOf = ({ life }) => life.node.peers.announcement.master;
    const first = machines.find((machine) => masterOf(machine) === machine.name);
    const witness = machines.find((machine) => machine !== first);
    first.life.paused = true;
    await scheduler.runFor(random.between(4500, 6000));
    const successor = masterOf(witness);
    first.life.paused = false;
    await scheduler.runFor(5000);
    if (masterOf(witness) !== successor) failures.push(`unseated: ${successor}`);
  },
};
