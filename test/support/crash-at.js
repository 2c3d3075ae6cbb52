// Preloaded into an agent. After SIGUSR2 it kills the process at the CRASH_AT'th durable or visible step.
// CRASH_ON counts only the steps of that name, and CRASH_WITH names another signal.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';

let stepsLeft = Infinity;
process.on('SIGUSR2', () => {
  stepsLeft = Number(process.env.CRASH_AT);
  console.log('armed');
});

function step(name) {
  if ((process.env.CRASH_ON ?? name) === name && --stepsLeft === 0)
    process.kill(process.pid, process.env.CRASH_WITH ?? 'SIGKILL');
}

function countCalls(owner, name) {
  const original = owner[name];
  owner[name] = function (...args) {
    const result = original.apply(this, args);
    step(name);
    return result;
  };
}

for (const name of ['renameSync', 'linkSync', 'chmodSync']) countCalls(fs, name);
syncBuiltinESMExports();
const { native } = await import('../../dist/src/repository/disk/native.js');
const { LmdbDatabase } = await import('../../dist/src/repository/index/lmdb-database.js');
if (native()) countCalls(native(), 'rename');

const { transaction } = LmdbDatabase.prototype;
let depth = 0;
LmdbDatabase.prototype.transaction = function (write) {
  depth += 1;
  try {
    transaction.call(this, write);
  } finally {
    depth -= 1;
  }
  if (depth === 0) step('transaction');
};
