import fs from 'node:fs';
import { join } from 'node:path';
import { startCluster, until } from './cluster.js';

const nodeFlags = ['--import', new URL('fail-at.js', import.meta.url).href];
const fileOf = (node) => join(node.home, 'faults.json');

/** Like `startCluster`, with agents whose writes `setFaults` can fail. */
export function startFaultyCluster(count, files, config) {
  const prepare = (...nodes) => {
    for (const node of nodes) node.options = { nodeFlags, env: { FAIL_AT: fileOf(node) } };
  };
  return startCluster(count, files, { settleTime: '20ms', ...config }, { prepare });
}

/** Replaces the node's faults, which `fail-at.js` describes. Resolves to a test of whether one has struck. */
export async function setFaults(node, faults) {
  const { length } = node.output;
  fs.writeFileSync(fileOf(node), JSON.stringify(faults));
  node.process.kill('SIGUSR2');
  await until(() => node.output.includes('armed\n', length));
  const armedAt = node.output.indexOf('armed\n', length);
  return (kind) => node.output.includes(`struck ${kind}\n`, armedAt);
}
