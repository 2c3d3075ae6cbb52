/** A machine's `AppServer`. Its hooks and its check take time, and a bad build fails the check. */
export function simulatedServer(machine, life, { random, isSick }) {
  const work = (mostMs) => new Promise((resolve) => life.clock.after(random.between(0, mostMs), resolve));
  return {
    directory: '',
    beforeApply: (_change, preview) => preview(() => work(100)),
    afterApply: () => work(100),
    async awaitHealth() {
      await work(1000);
      if (isSick(machine)) throw new Error('the build is bad');
    },
  };
}
