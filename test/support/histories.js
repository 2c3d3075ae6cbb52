import { expect } from 'vitest';
import { until } from './agents.js';

/** Has the nodes found a history that no other node of the cluster hears of, and leaves them running. */
export async function foundApart(nodes, files, config) {
  const peers = nodes.map(({ listen }) => listen);
  nodes[0].write(files);
  for (const node of nodes) await node.start({ peers, ...config });
  await nodes[0].cluster.converged(files, nodes);
  for (const node of nodes) await until(async () => (await node.status()).sharedHistory === nodes.length > 1);
}

export const stopAll = (nodes) => Promise.all(nodes.map((node) => node.stop()));

/** Starts the node again, with every node of the cluster as a peer. */
export async function rejoin(node, config) {
  await node.stop();
  node.spawn({ peers: node.cluster.nodes.map(({ listen }) => listen), ...config });
}

export const ownProblems = async (node) =>
  (await node.status()).problems.filter((problem) => problem.node === node.name);

export const ownProblem = (node, code) =>
  until(async () => (await ownProblems(node)).find((problem) => problem.code === code));

/** Waits until each node of `side` knows all `others` to be foreign. */
export async function seesForeign(side, others) {
  const names = others.map(({ name }) => name).sort();
  for (const node of side) {
    await until(async () => {
      const { members } = await node.status();
      const foreign = members.filter(({ state, revision }) => state === 'foreign' && revision !== null);
      expect(foreign.map(({ name }) => name)).toEqual(names);
      return true;
    });
    await ownProblem(node, 'foreign-history');
  }
}
