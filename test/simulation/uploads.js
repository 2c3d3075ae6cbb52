import { releases } from './releases.js';

/** The story of releases, while every node takes uploads into the app's directory, and rewrites one cache file there. */
export const uploads = {
  ...releases,
  async tell(world, users, settle) {
    const { random, scheduler, machines, settings, failures, broken } = world;
    settings.sharedPaths = broken.sharedPaths ?? ['app/var/uploads/'];
    const taken = [];
    let left = 25;
    const upload = () => {
      const machine = random.pick(machines);
      if (left-- <= 0) return;
      // Before the first release has passed, a rollback may take the whole app away.
      if (machine.files.has('app/index') && machine.life?.node.peers.announcement.ready) {
        const path = `app/var/uploads/${random.pick(['', 'x/', 'y/'])}${left}`;
        const hash = users.write(machine, path);
        // After a power cut, all that changed in a damaged deployment is kept and taken back.
        if (!machine.mayBeDamaged('app')) taken.push([path, hash]);
        if (random.chance(0.3)) users.write(machine, 'app/var/uploads/cache');
      }
      scheduler.after(random.between(20, 1200), upload);
    };
    let begun = false;
    await releases.tell(world, users, async (steer) => {
      await settle(steer);
      if (!begun) upload();
      begun = true;
    });
    left = 0;
    await settle();
    for (const [path, hash] of taken)
      if (!machines.every(({ files }) => files.get(path)?.hash === hash) && users.wasRecorded(hash))
        failures.push(`upload: ${path} is not on every node`);
  },
};
