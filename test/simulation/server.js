/** A machine's `AppServer`. Its hooks and its checks take time, and a bad build fails them. */
export function simulatedServer(machine, life, { random, isSick }) {
  const work = (mostMs) => new Promise((resolve) => life.clock.after(random.between(0, mostMs), resolve));
  const check = async (mostMs) => {
    await work(mostMs);
    if (isSick(machine)) throw new Error('the build is bad');
  };
  return {
    directory: '',
    drains: true,
    beforeApply: (_change, preview) => preview(() => work(100)),
    afterApply: () => work(100),
    drain: () => work(50),
    restore: () => work(50),
    probe: () => check(50),
    awaitHealth: (_change, checks) => (checks.length > 0 ? check(1000) : work(0)),
  };
}
