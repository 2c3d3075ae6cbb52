import fs from 'node:fs';
import { join } from 'node:path';
import { cli } from './agents.js';

/** `agent --dry-run` for a node of a test cluster. Its config file lies outside the node's home. */
export function dryRun({ cluster, name, dir, stateDir, listen, config: own }, config = {}) {
  const file = join(cluster.root, `${name}-dry-run.json`);
  const { secretFile } = cluster;
  fs.writeFileSync(
    file,
    JSON.stringify({ name, dir, stateDir, listen, secretFile, ...cluster.config, ...own, ...config }),
  );
  return cli(['agent', '--dry-run', '--config', file]);
}

/** The rows of its table of decisions. */
export const decisionsIn = (output) =>
  output.split('\n').flatMap((line) => (/^(?:join|merge|live) /.test(line) ? [line.split(/ {2,}/)] : []));
