import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { listen } from '../../dist/agents/listen.js';
import { Keyring } from '../../dist/src/cluster/transport/keyring.js';
import { apiToken, newSecret } from '../../dist/src/cluster/transport/secret.js';
import { TlsNetwork } from '../../dist/src/cluster/transport/tls-network.js';
import { cli, newCluster, until } from '../support/cluster.js';
import { remoteOf } from '../support/sites.js';

const bearer = (secret) => ({ Authorization: `Bearer ${apiToken(secret)}`, Connection: 'close' });
const firstSecret = (node) => fs.readFileSync(node.config.secretFile, 'utf8').split('\n')[0];

const isOnline = ({ state }) => state === 'online';

test('a rotation loses no deploy and no link, within a site or between two, and ends what knows only the old secret', async () => {
  const cluster = newCluster();
  const [a, b, c, left] = ['a', 'b', 'c', 'd'].map((name) => cluster.add(name));
  const makeSite = (name, nodes, remote) => {
    for (const node of nodes) {
      const site = { name, remotes: [remote] };
      node.config = {
        site,
        peers: nodes.map(({ listen: address }) => address),
        secretFile: join(node.home, 'secret'),
      };
      fs.writeFileSync(node.config.secretFile, cluster.secret, { mode: 0o640 });
    }
  };
  makeSite('lon', [a, b, left], { name: 'nyc', peers: [c.listen] });
  makeSite('nyc', [c], { name: 'lon', peers: [b.listen] });
  a.write({ first: '1' });
  await a.start();
  await Promise.all([b, c, left].map((node) => node.start()));
  await Promise.all([b, c, left].map((node) => node.holds({ first: '1' })));
  await Promise.all([remoteOf(a, 'nyc', isOnline), remoteOf(c, 'lon', isOnline)]);
  const secret = (...args) => cli(['secret', ...args, '--config', join(a.home, 'config.json')]);
  const changes = (node) => node.output.split('the secrets changed').length;
  const copyTo = (...nodes) =>
    Promise.all(
      nodes.map((node) => {
        const before = changes(node);
        fs.copyFileSync(a.config.secretFile, node.config.secretFile);
        return until(() => changes(node) > before);
      }),
    );
  const logged = [a, b, c].map(({ output }) => output.length);

  // Each deploy has the token of one node's file, and goes to the next node.
  const deployed = { first: '1' };
  const refused = [];
  let rotating = true;
  const deploying = (async () => {
    for (let count = 0; rotating; count++) {
      const [from, to] = [[a, b, c][count % 3], [b, c, a][count % 3]];
      const [name, body] = [`app-${count % 6}`, String(count)];
      const response = await to.request(`/deployments/${name}`, {
        method: 'PUT',
        body,
        headers: bearer(firstSecret(from) || cluster.secret),
      });
      if (response.ok) deployed[name] = body;
      else refused.push(await response.text());
      // It leaves the commands some of the machine.
      await sleep(50);
    }
  })();
  onTestFinished(() => ((rotating = false), deploying.catch(() => {})));

  expect(await secret('withdraw')).toMatchObject({ code: 1, stderr: expect.stringContaining('secret add') });
  expect((await secret('add')).code).toBe(0);
  await copyTo(b);
  await until(() => changes(a) === 2);
  expect(await secret('promote')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/the secrets of d, c@nyc are not this file's/),
  });
  const waiting = await secret('status', '--json');
  const held = JSON.parse(waiting.stdout).nodes.map(({ name, secrets }) => [name, secrets.length]);
  expect([waiting.code, Object.fromEntries(held)]).toEqual([1, { a: 2, b: 2, 'c@nyc': 1, d: 1 }]);

  const env = { DEPLOYSYNC_SITE_MERGE_POLICY: 'prefer-null' };
  expect((await cli(['doctor', '--config', join(c.home, 'config.json')], { env })).stdout).toMatch(
    /PROBLEM .* of site lon has \(site.mergePolicy: site-name\).*another step of a rotation/s,
  );

  // The node `left` never gets the new secret, and is forced out.
  await copyTo(c);
  expect(await secret('status', '--skip', 'nobody')).toMatchObject({ code: 2 });
  await until(async () => (await secret('status', '--skip', left.name)).code === 0);
  expect((await secret('promote', '--skip', left.name)).code).toBe(0);
  await copyTo(b);
  await copyTo(c);
  const fresh = firstSecret(a);
  expect(fresh).not.toBe(cluster.secret);
  const { number } = (await a.status()).revision;
  await until(async () => (await left.status()).revision.number > number);
  const upload = a.request('/deployments/late', {
    method: 'PUT',
    headers: bearer(cluster.secret),
    body: new globalThis.ReadableStream({ start: (stream) => stream.enqueue(Buffer.from('never ends')) }),
    duplex: 'half',
  });
  const uploadEnded = upload.then(({ status }) => status).catch(({ name }) => name);
  await until(
    async () => JSON.parse((await secret('status', '--json')).stdout).nodes[0].secrets[1].tokenIdleMs === 0,
  );

  expect(await secret('withdraw', '--force')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(`This cuts off ${left.name}.`),
  });
  await copyTo(b, c);
  expect(await uploadEnded).toBe('TypeError');
  await until(async () => (await left.status()).master === left.name);
  rotating = false;
  await deploying;

  expect(refused).toEqual([]);
  expect(Object.keys(deployed)).toHaveLength(7);
  await Promise.all([a, b, c].map((node) => node.holds(deployed)));
  for (const [index, node] of [a, b, c].entries()) {
    const since = node.output.slice(logged[index]);
    expect(since).not.toMatch(/the master"|"peer":"[ab]"|"code":"site-/);
    if (node !== c)
      expect(since).toMatch(/"peer":"d","reason":"the secret that it had proven was withdrawn"/);
    expect(since).not.toContain(fresh);
    expect((await node.request('/approve', { method: 'POST' })).status).toBe(401);
    await expect(new TlsNetwork(cluster.secret).dial(node.listen)).rejects.toThrow('its secret differs');
  }
  expect(fs.readFileSync(a.config.secretFile, 'utf8')).toBe(`${fresh}\n`);
  expect(fs.statSync(a.config.secretFile).mode & 0o777).toBe(0o640);
  expect(await secret('status')).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('d cannot be asked'),
  });
  await left.stop();
  await a.request('/members/d', { method: 'DELETE', headers: bearer(fresh) });
  expect(await secret('status')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('this one secret'),
  });

  // Missing, empty, and cut short where it still looks like a secret.
  const causes = ['no such file', 'too short', 'none of the secrets in force'];
  fs.rmSync(a.config.secretFile);
  fs.writeFileSync(b.config.secretFile, '');
  fs.writeFileSync(c.config.secretFile, fresh.slice(0, 40));
  const listed = async () =>
    [await a.status(), await c.status()]
      .flatMap(({ problems }) => problems)
      .filter(({ code }) => code === 'secret-file');
  await until(async () => (await listed()).length === 3);
  expect((await listed()).sort((x, y) => x.node.localeCompare(y.node)).map(({ message }) => message)).toEqual(
    causes.map((cause) => expect.stringContaining(cause)),
  );
  await c.request('/deployments/last', { method: 'PUT', body: 'last', headers: bearer(fresh) });
  await a.holds({ ...deployed, last: 'last' });
  for (const node of [a, b, c]) fs.writeFileSync(node.config.secretFile, fresh);
  await until(async () => (await listed()).length === 0);
});

test('two ends connect if they share any secret, and a proof sent back proves nothing', async () => {
  const [old, fresh, other] = [newSecret(), newSecret(), newSecret()];
  const keyring = new Keyring([old, fresh]);
  const network = new TlsNetwork(keyring);
  onTestFinished(() => network.close());
  const address = await listen(network.server, '127.0.0.1:0', '--listen');
  const ends = [];
  network.accept(
    (link) => {
      const end = { heard: [] };
      link.listen({
        message: ({ head }) => end.heard.push(head),
        activity() {},
        closed: (why) => (end.why = why),
      });
      ends.push(end);
    },
    () => {},
  );
  const quiet = { message() {}, activity() {}, closed() {} };

  const honest = await new TlsNetwork(new Keyring([other, old, fresh])).dial(address);
  honest.listen(quiet);
  honest.send({ head: 'before' });
  await until(() => ends[0].heard.length === 1);
  const echo = await new TlsNetwork(old).dial(address);
  echo.intercept = (message) => [message, { head: 'echoed' }].forEach((each) => echo.send(each));
  echo.listen(quiet);
  await until(() => ends[1].heard.length === 1);

  keyring.replace([fresh]);
  honest.send({ head: 'after' });
  await until(() => ends[0].heard.length === 2 && ends[1].why);
  expect(ends).toEqual([
    { heard: ['before', 'after'] },
    { heard: ['echoed'], why: expect.stringContaining('withdrawn') },
  ]);
});
