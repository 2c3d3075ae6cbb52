// An app server played by shell commands. They run in each node's `home`, where files steer them.
import fs from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { startCluster, until } from './cluster.js';

/**
 * The check of a file. It fails if the file says `bad`, or `bad on NODE`, and on a node that has
 * the flag `dead`. For a file that says `slow` it waits while the node has the flag `hold`.
 */
export const checkOf = (name) =>
  [
    `while [ -e hold ] && grep -qs slow webapps/${name}; do sleep 0.05; done`,
    'if [ -e dead ]; then echo "server is down"; exit 1; fi',
    `if grep -qsE "bad( on $DEPLOYSYNC_NODE)?$" webapps/${name}; then echo "HTTP 500 from ${name}"; exit 1; fi`,
  ].join('; ');

const note = (text) => `echo "$DEPLOYSYNC_NODE ${text}" >> ../events`;

/** Hooks that write to the cluster's events. Each fails on a node with the flag `HOOK-fails`. */
export const NOTING_HOOKS = Object.fromEntries(
  ['beforeApply', 'drain', 'afterApply', 'restore'].map((hook) => [
    hook,
    `if [ -e ${hook}-fails ]; then echo "${hook} says no"; exit 1; fi; ${note(hook)}`,
  ]),
);

export const healthCheck = (more = {}) => ({
  command: checkOf('app'),
  timeout: '300ms',
  holdTime: 0,
  interval: '200ms',
  ...more,
});

/** For checks that a test holds: with the short timeout, one would be killed after five seconds. */
export const PATIENT = { timeout: '40s' };

export const raise = (node, flag) => fs.writeFileSync(join(node.home, flag), '');
export const lower = (node, flag) => fs.rmSync(join(node.home, flag));

/** Nodes a, b, c… that hold `app`, check it and take their turns one by one. The events start empty. */
export async function startServers(count, config = {}, { files = { app: 'v1' }, ...options } = {}) {
  const all = { hooks: NOTING_HOOKS, healthCheck: healthCheck(), rollout: { batchSize: 1 }, ...config };
  const [cluster, ...nodes] = await startCluster(count, files, all, options);
  await until(async () => (await nodes[0].status()).members.every((each) => each.inService && !each.step));
  clearEvents(cluster);
  return [cluster, ...nodes];
}

export const clearEvents = (cluster) => fs.writeFileSync(join(cluster.root, 'events'), '');

/** Such as `a drain`, oldest first; with `hooks`, only theirs. */
export const events = (cluster, ...hooks) =>
  fs
    .readFileSync(join(cluster.root, 'events'), 'utf8')
    .split('\n')
    .filter((line) => line !== '' && (hooks.length === 0 || hooks.includes(line.split(' ')[1])));

/** The most nodes that were between `drain` and `restore` at one time. */
export function mostOut(cluster) {
  const out = new Set();
  let most = 0;
  for (const [node, hook] of events(cluster, 'drain', 'restore').map((line) => line.split(' '))) {
    out[hook === 'drain' ? 'add' : 'delete'](node);
    most = Math.max(most, out.size);
  }
  return most;
}

/** Runs `deploysync deploy` for one file. */
export const deployFile = (node, name, text, ...flags) =>
  node.cli('deploy', join(node.cluster.build({ [name]: text }), name), ...flags);
export const deploy = (node, text, ...flags) => deployFile(node, 'app', text, ...flags);

/** What a command prints with --json. */
export const json = async (node, ...args) => JSON.parse((await node.cli(...args, '--json')).stdout);

export const has = (text) =>
  typeof text === 'string' ? expect.stringContaining(text) : expect.stringMatching(text);
/** To match what a command has done. */
export const prints = (text) => ({ code: 0, stdout: has(text) });
export const fails = (text, code = 1) => ({ code, stderr: has(text) });

export const versions = (nodes, name = 'app') => nodes.map((node) => node.has(name) && node.read(name));
export const inService = async (node) => (await node.request('/in-service')).status === 200;
export const member = async (node, { name }) =>
  (await node.status()).members.find((each) => each.name === name);
export const reaches = (node, step) => until(async () => (await member(node, node)).step === step);
export const latest = async (node) => (await node.get('/revisions')).revisions[0];
export const revision = async (node, number) =>
  (await node.get('/revisions')).revisions.find((each) => each.number === number);
