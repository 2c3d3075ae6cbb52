// Preloaded into an agent. After SIGUSR2 it kills the process at the CRASH_AT'th durable or visible step.
// CRASH_ON counts only the steps of that name, and CRASH_WITH names another signal. CRASH_FROM_START_AT needs no signal.
import fs from 'node:fs';
import { createRequire } from 'node:module';

let stepsLeft = Number(process.env.CRASH_FROM_START_AT ?? Infinity);
process.on('SIGUSR2', () => {
  stepsLeft = Number(process.env.CRASH_AT);
  console.log('armed');
});

function step(name) {
  if ((process.env.CRASH_ON ?? name) === name && --stepsLeft === 0)
    process.kill(process.pid, process.env.CRASH_WITH ?? 'SIGKILL');
}

function countCalls(owner, name, as = name) {
  const original = owner[name];
  owner[name] = function (...args) {
    const result = original.apply(this, args);
    step(as);
    return result;
  };
}

for (const name of ['renameSync', 'linkSync', 'chmodSync']) countCalls(fs, name);
// An old tree takes so many that they count only when asked for.
if (process.env.CRASH_ON === 'unlinkSync') countCalls(fs, 'unlinkSync');

// The agent gets the same instances of these two.
const [koffi, lmdb] = ['koffi', 'lmdb'].map(createRequire(import.meta.url));
const [{ load }, { open }] = [koffi, lmdb];
koffi.load = (...args) => {
  const library = load(...args);
  return {
    func(signature) {
      const calls = { rename: library.func(signature) };
      if (signature.includes('renameat2')) countCalls(calls, 'rename');
      return calls.rename;
    },
  };
};
lmdb.open = (...args) => {
  const root = open(...args);
  countCalls(root, 'transactionSync', 'transaction');
  return root;
};
