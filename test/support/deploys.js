import fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { until } from './agents.js';

/** Runs a command of the CLI against the node, which must succeed. */
export async function succeed(node, ...args) {
  const { code, stderr } = await node.cli(...args);
  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
}

/** The names of the cluster's deployments, as the node knows them. */
export const deployed = async (node) =>
  (await node.get('/deployments')).deployments.map(({ name }) => name).sort();

/** The top-level names that each revision changed, oldest first. */
export async function changedNames(node) {
  const { revisions } = await node.get('/revisions');
  return revisions.toReversed().map(({ deployments }) => deployments.toSorted());
}

/** A beforeApply hook that keeps a revision in staging while `holdInStaging` says so. */
export const HOLDING_HOOK = 'while [ -e hold ]; do touch holding; sleep 0.05; done';

/** Runs `probe` while what `deploy` sends is staged on the node, and then lets it through. */
export async function holdInStaging(node, deploy, probe) {
  fs.writeFileSync(join(node.home, 'hold'), '');
  const deploying = deploy();
  try {
    await until(() => fs.existsSync(join(node.home, 'holding')));
    await probe();
  } finally {
    for (const name of ['hold', 'holding']) fs.rmSync(join(node.home, name), { force: true });
    await deploying;
  }
}
