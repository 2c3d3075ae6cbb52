import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { until } from '../support/cluster.js';
import { setFaults, startFaultyCluster } from '../support/faults.js';

const PROBLEMS = {
  ENOSPC: { code: 'disk-full', message: expect.stringMatching(/no space left/) },
  EIO: { code: 'io-error', message: expect.stringMatching(/i\/o error/) },
  EROFS: { code: 'io-error', message: expect.stringMatching(/read-only file system/) },
};
const FIRST = { 'app/same': 'same', 'app/index': 'first', 'app/dir/0': 'first' };
const text = (bytes) => randomBytes(bytes / 2).toString('hex');

/** What an edit writes besides the index. The sizes choose the way that the bytes are written and synced. */
const EDITS = {
  small: () => ({ 'app/dir/0': text(20), [`app/${text(8)}/file`]: text(20) }),
  many: () => Object.fromEntries(Array.from({ length: 40 }, (_, name) => [`app/dir/${name}`, text(20)])),
  large: () => ({ 'app/dir/0': text(9_000_000) }),
};

/** Three agents, one of which is given a fault at a time. */
class Scene {
  files = { ...FIRST };

  constructor(code, cluster) {
    Object.assign(this, { code, cluster });
  }

  /** A master that cannot write makes way, so the roles move. */
  async roles() {
    const { nodes } = this.cluster;
    const { master: name } = await nodes[0].status();
    const [origin, receiver] = nodes.filter((node) => node.name !== name);
    return { master: nodes.find((node) => node.name === name), origin, receiver };
  }

  /** As one change, however slow the machine is. */
  edit(node, size = 'small') {
    const files = { 'app/index': text(20), ...EDITS[size]() };
    node.process.kill('SIGSTOP');
    node.write(files);
    node.process.kill('SIGCONT');
    Object.assign(this.files, files);
  }

  async expectListed(victim) {
    const { state, problems } = await until(async () => {
      const { state, problems } = await victim.status();
      const own = problems.filter(({ node }) => node === victim.name);
      return own.length > 0 && { state, problems: own };
    });
    for (const problem of problems) expect(problem).toMatchObject(PROBLEMS[this.code]);
    expect(state).toBe('degraded');
  }

  /** Ends the fault, for which no other node may have blamed its own disk. */
  async heal(victim) {
    for (const node of this.cluster.nodes.filter((other) => other !== victim))
      expect(node.output.slice(node.healedAt)).not.toMatch(/"code":"(?:disk-full|io-error)"/);
    await setFaults(victim, {});
    await this.cluster.converged(this.files, this.cluster.nodes);
    for (const node of this.cluster.nodes) {
      await expect.poll(async () => (await node.status()).problems, { timeout: 45_000 }).toEqual([]);
      node.healedAt = node.output.length;
    }
  }

  /** False if the edit reached every node without meeting the fault. */
  async editWithFault(role, kind, { size, after } = {}) {
    const roles = await this.roles();
    const victim = roles[role];
    const struck = await setFaults(victim, {
      [kind]: this.code,
      // A new pack is begun only once the last is full or has failed.
      ...(kind === 'packs create' && { 'packs sync': this.code }),
      after,
    });
    this.edit(roles.origin, size);
    const arrived = async () =>
      this.cluster.nodes.every((node) => node.read('app/index') === this.files['app/index']) &&
      (await victim.status()).state === 'in-sync';
    await until(async () => struck(kind) || (await arrived()));
    const met = struck(kind);
    if (met) await this.expectListed(victim);
    await this.heal(victim);
    return met;
  }

  /** No node took a fault for an edit, and every stored byte is sound. */
  async expectUnharmed() {
    const [node] = this.cluster.nodes;
    expect((await node.decisions()).filter(({ accepted }) => !accepted)).toEqual([]);
    expect(await node.cli('verify')).toMatchObject({ code: 0 });
  }
}

/** Plays `story` on a cluster for each code, side by side: most of the time is spent waiting for a retry. */
async function forEachCode(story, config, codes = ['ENOSPC', 'EIO']) {
  const outcomes = await Promise.allSettled(
    codes.map(async (code) => story(new Scene(code, (await startFaultyCluster(3, FIRST, config))[0]))),
  );
  for (const { status, reason } of outcomes) if (status === 'rejected') throw reason;
}

function labelled(label, work) {
  return work.catch((error) => {
    error.message = `${label}: ${error.message}`;
    throw error;
  });
}

describe('a write that fails during an edit is listed, loses nothing and clears by itself', () => {
  const STORING = [
    ['packs write'],
    ['packs sync'],
    ['packs create'],
    ['packs write', 'large'],
    ['index header'],
  ];

  test.each([
    ['origin', [...STORING, ['content sync'], ['content syncfs', 'many']]],
    ['master', [['packs write'], ['packs sync'], ['index header'], ['content rename']]],
    [
      'receiver',
      [
        ...STORING,
        ...['create', 'write', 'mkdir', 'link', 'sync'].map((act) => [`staging ${act}`]),
        ['staging write', 'large'],
        ['staging syncfs', 'many'],
        ['content rename'],
        ['content sync'],
      ],
    ],
  ])('on the %s', (role, cases) =>
    forEachCode(async (scene) => {
      for (const [kind, size] of cases) {
        const label = `${scene.code} at ${kind}`;
        expect(await labelled(label, scene.editWithFault(role, kind, { size })), label).toBe(true);
      }
      await scene.expectUnharmed();
    }),
  );

  test('at each transaction in turn, and the app server is told all the same', async () => {
    const roles = { ENOSPC: 'origin', EIO: 'receiver', EROFS: 'master' };
    const hooks = { afterApply: 'cp webapps/app/index told' };
    await forEachCode(
      async (scene) => {
        let after = 0;
        for (let met = true; met; after++) {
          const label = `${roles[scene.code]}, transaction ${after + 1}`;
          met = await labelled(label, scene.editWithFault(roles[scene.code], 'index pages', { after }));
          for (const { home } of scene.cluster.nodes)
            await labelled(
              label,
              until(() => fs.readFileSync(join(home, 'told'), 'utf8') === scene.files['app/index']),
            );
        }
        expect(after).toBeGreaterThan(3);
        await scene.expectUnharmed();
      },
      { hooks },
      Object.keys(roles),
    );
  });
});

test('a deploy that meets a failing write says so, and can be made again', () =>
  forEachCode(async (scene) => {
    for (const [role, kind, bytes] of [
      ['origin', 'packs write', 200_000],
      ['origin', 'packs sync', 20],
      ['origin', 'index pages', 20],
      ['master', 'packs sync', 200_000],
      ['master', 'index pages', 20],
      ['receiver', 'packs sync', 20],
      ['receiver', 'staging write', 20],
    ]) {
      const { origin, [role]: victim } = await scene.roles();
      const [label, body] = [`${scene.code} at ${kind} on the ${role}`, text(bytes)];
      await setFaults(victim, { [kind]: scene.code });
      const answer = await origin.put('shop.bin', body);
      const { code, message } = PROBLEMS[scene.code];
      // A master that makes way in time leaves the deploy to its successor.
      if (role === 'origin' || (role === 'master' && answer.error))
        expect(answer.error, label).toMatchObject({ code, message });
      else {
        expect(answer, label).toMatchObject({ state: 'incomplete', reason: message });
        scene.files['shop.bin'] = body;
      }
      await labelled(label, scene.expectListed(victim));
      await labelled(label, scene.heal(victim));
      expect(await origin.put('shop.bin', body), label).toMatchObject({ state: 'healthy' });
      scene.files['shop.bin'] = body;
    }
    await scene.expectUnharmed();
  }));

test('an edit is not reverted until it has been kept', () =>
  forEachCode(
    async (scene) => {
      const { origin } = await scene.roles();
      for (const kind of ['kept create', 'kept write', 'kept sync']) {
        const edited = text(20);
        await setFaults(origin, { [kind]: scene.code });
        origin.write({ 'app/index': edited });
        await labelled(kind, scene.expectListed(origin));
        expect(origin.read('app/index')).toBe(edited);
        await scene.heal(origin);
        expect(await origin.keptTexts()).toContain(edited);
      }
    },
    { localChanges: 'revert' },
  ));

test('an old version that cannot be swept stays until it can, and what was written to it is kept', () =>
  forEachCode(async (scene) => {
    const { origin, receiver } = await scene.roles();
    const late = fs.openSync(receiver.path('app/index'), 'r+');
    scene.edit(origin);
    await scene.cluster.converged(scene.files);
    fs.writeSync(late, 'written late');
    fs.closeSync(late);
    // A full disk has old versions swept at once.
    const full = { 'staging mkdir': 'ENOSPC' };
    for (const kind of ['kept write', 'staging remove']) {
      const struck = await setFaults(receiver, { ...full, [kind]: scene.code });
      if (kind === 'kept write') scene.edit(origin);
      await until(() => struck(kind));
      expect(await receiver.problem('cannot-clean')).toMatchObject({ message: PROBLEMS[scene.code].message });
    }
    await setFaults(receiver, full);
    await until(async () => !(await receiver.status()).problems.some(({ code }) => code === 'cannot-clean'));
    await scene.heal(receiver);
    expect(await receiver.keptTexts()).toEqual(['written late']);
  }));

test('verify --repair drops nothing that it cannot read', async () => {
  const [cluster, a] = await startFaultyCluster(1, { 'shop.bin': 'only in history' });
  a.write({ 'shop.bin': 'second' });
  await until(async () => (await a.status()).revision.number === 2);
  await cluster.converged();
  await setFaults(a, { 'packs read': 'EIO' });
  expect(await a.cli('verify', '--repair')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('is unreadable'),
  });
  await setFaults(a, {});
  const target = join(cluster.root, 'restored');
  expect(await a.cli('history', 'restore', '2', '--to', target)).toMatchObject({ code: 0, stderr: '' });
  expect(fs.readFileSync(join(target, 'shop.bin'), 'utf8')).toBe('only in history');
});
