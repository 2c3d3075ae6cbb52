// Puts real agents through faults and power cuts. See docs/promises.md.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { canCutPower } from '../support/disks.js';
import { canIsolate } from './namespaces.js';
import { runPowerCuts } from './power-cuts.js';

const BOTH_PARTS = { faults: '200', cuts: '100' };

const { values: options } = parseArgs({
  options: {
    faults: { type: 'string' },
    cuts: { type: 'string' },
    nodes: { type: 'string', default: '3' },
    seed: { type: 'string', default: '1' },
  },
});
for (const [name, value] of Object.entries(options)) {
  if (/^\d+$/.test(value)) continue;
  console.error(`--${name} takes a whole number, not "${value}"`);
  process.exit(2);
}

/** In a process of its own, as only a new process can enter a network namespace. */
function runFaults(count) {
  const script = fileURLToPath(new URL('faults.js', import.meta.url));
  const plain = [
    process.execPath,
    script,
    '--faults',
    count,
    '--nodes',
    options.nodes,
    '--seed',
    options.seed,
  ];
  const [command, ...args] = canIsolate() ? ['unshare', '-n', ...plain, '--isolated'] : plain;
  return spawnSync(command, args, { stdio: 'inherit' }).status === 0;
}

const { faults = 0, cuts = 0 } = (options.faults ?? options.cuts) ? options : BOTH_PARTS;
if (Number(faults) > 0 && !runFaults(faults)) process.exitCode = 1;
if (Number(cuts) > 0) {
  if (!canCutPower) console.log('NO POWER WAS CUT: that needs root, loop devices, e2fsprogs and xfsprogs.');
  else if (!(await runPowerCuts(Number(cuts), Number(options.seed)))) process.exitCode = 1;
}
