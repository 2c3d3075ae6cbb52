import fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { MAIN, run } from './agents.js';

/** Runs it on the node's own directories and ports, unless `config` says otherwise. */
export async function doctor(node, config = {}, { env, wrap = [], nodeFlags = [], main = MAIN } = {}) {
  const { name, dir, stateDir, listen, cluster } = node;
  const file = join(cluster.root, `${name}.json`);
  const own = { name, dir, stateDir, listen, http: `${node.host}:17421`, secretFile: cluster.secretFile };
  fs.writeFileSync(file, JSON.stringify({ ...own, ...config }));
  const [command, ...args] = [
    ...wrap,
    process.execPath,
    ...nodeFlags,
    main,
    'doctor',
    '--json',
    '--config',
    file,
  ];
  const { code, stdout } = await run(command, args, { env });
  const { findings } = JSON.parse(stdout);
  const at = (wanted) =>
    findings
      .filter(({ level }) => level === wanted)
      .map(({ check, message, cure }) => `${check}: ${message} => ${cure}`);
  return { code, problems: at('problem'), notes: at('note').join('\n'), fine: at('ok').join('\n') };
}

export const matching = (...patterns) => patterns.map((pattern) => expect.stringMatching(pattern));
