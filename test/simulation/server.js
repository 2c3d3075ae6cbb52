/** A machine's `AppServer`. Its hooks and its checks take time, and a bad build or a dead server fails them. */
export function simulatedServer(machine, life, world) {
  const { random, isSick } = world;
  const work = (mostMs) => new Promise((resolve) => life.clock.after(random.between(0, mostMs), resolve));
  const check = async (mostMs) => {
    await work(mostMs);
    if (machine.serverIsDead || isSick(machine)) throw new Error('the server answers 500');
  };
  return {
    directory: '',
    drains: true,
    beforeApply: (_change, preview) => preview(() => work(100)),
    afterApply: () => work(100),
    drain() {
      machine.drained ??= { serving: !machine.serverIsDead && !isSick(machine) };
      world.trace(`${machine.name} DRAINS, ${machine.drained.serving ? 'serving' : 'sick'}`);
      world.onDrain?.(machine);
      return work(50);
    },
    async restore() {
      await work(50);
      world.trace(`${machine.name} IS RESTORED`);
      machine.drained = undefined;
    },
    probe: () => check(50),
    beforeSwitch: () => undefined,
    awaitHealth: (_change, { all }) =>
      (all.length > 0 ? check(1000) : work(0)).then(() => ({ passed: all.length > 0 })),
  };
}
