import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { get } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import { describe, expect, test } from 'vitest';
import { TlsNetwork } from '../../dist/src/cluster/transport/tls-network.js';
import { cli, newCluster, startCluster, until } from '../support/cluster.js';

const FILES = { 'site/index.html': 'CONFIDENTIAL-CONTENT' };
const count = (text, part) => text.split(part).length - 1;

describe('the port between agents', () => {
  test('carries no content, name or secret in the clear', async () => {
    const [cluster, a, b] = await startCluster(2, undefined, {}, { proxied: true });
    const heard = [];
    for (const proxy of cluster.proxies) proxy.onData = (chunk) => heard.push(chunk);
    a.write(FILES);
    await b.holds(FILES);
    const wire = Buffer.concat(heard).toString('latin1');
    expect(wire.length).toBeGreaterThan(500);
    for (const word of ['CONFIDENTIAL', 'index.html', cluster.secret]) expect(wire).not.toContain(word);
  });

  test.each([
    [
      'secret',
      (cluster) => ({
        secretFile:
          fs.writeFileSync(join(cluster.root, 'other'), 'x'.repeat(40)) ?? join(cluster.root, 'other'),
      }),
      'its secret differs',
    ],
    ['cluster name', () => ({ cluster: 'staging' }), 'one side is of cluster'],
  ])(
    'gives a peer with the wrong %s nothing, and both logs say why without flooding',
    async (_what, configOf, reason) => {
      const [cluster, a] = await startCluster(1, FILES, { failureTimeout: '600ms' });
      const stranger = cluster.add('stranger', configOf(cluster));
      await cluster.proxyAll();
      stranger.write({ 'evil.war': 'evil' });
      await stranger.start();
      const attempts = cluster.proxies.find(({ from }) => from === stranger);
      await until(() => attempts.bytesToTarget > 5000);
      for (const node of [a, stranger]) {
        expect(count(node.output, reason)).toBeGreaterThan(0);
        expect(count(node.output, reason)).toBeLessThan(4);
      }
      expect([a.files(), stranger.files()]).toEqual([FILES, { 'evil.war': 'evil' }]);
      expect((await a.status()).members).toHaveLength(1);
    },
  );

  test('refuses a newer protocol by name', async () => {
    const [cluster, a] = await startCluster(1, FILES);
    const link = await new TlsNetwork(cluster.secret).dial(a.listen);
    const heads = [];
    const closed = new Promise((resolve) =>
      link.listen({ message: ({ head }) => heads.push(head), activity() {}, closed: resolve }),
    );
    link.send({ head: { type: 'hello', protocol: 99, cluster: 'default' } });
    await closed;
    expect(heads.map(({ type }) => type)).toEqual(['hello', 'refusal']);
    expect(heads[1].reason).toMatch(/protocol 99 .* upgrade/);
    expect((await a.problem('peer-refused')).message).toContain('protocol 99');
  });

  test('shrugs off garbage and more idle connections than its limit', async () => {
    const [cluster, a] = await startCluster(1, FILES);
    const open = () =>
      connect(17420, a.host)
        .on('error', () => {})
        .resume();
    await Promise.all(
      [randomBytes(5000), 'GET / HTTP/1.1\r\n\r\n', Buffer.alloc(100_000)].map(
        (bytes) => new Promise((resolve) => open().on('close', resolve).write(bytes)),
      ),
    );
    const idle = Array.from({ length: 300 }, open);
    await cluster.add('b').start();
    await cluster.converged(FILES);
    await until(() => idle.every((socket) => socket.destroyed));
    expect(count(a.output, 'does not speak the deploysync protocol')).toBe(1);
    expect(a.output.split('\n').length).toBeLessThan(20);
  });

  test('is not fooled by a server that shows a certificate', async () => {
    const cluster = newCluster();
    const pem = join(cluster.root, 'server.pem');
    execFileSync(
      'openssl',
      [
        'req',
        '-x509',
        '-newkey',
        'ed25519',
        '-nodes',
        '-subj',
        '/CN=peer',
        '-keyout',
        pem,
        '-out',
        `${pem}.crt`,
      ],
      { stdio: 'ignore' },
    );
    let received = 0;
    const server = createServer(
      { key: fs.readFileSync(pem), cert: fs.readFileSync(`${pem}.crt`) },
      (socket) => socket.on('data', (chunk) => (received += chunk.length)).on('error', () => {}),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    cluster.cleanups.push(() => void server.close());
    const a = await cluster.add('a', { peers: [`127.0.0.1:${server.address().port}`] }).start();
    expect((await a.problem('peer-refused')).message).toContain('did not prove the secret');
    expect(received).toBe(0);
  });
});

describe('the HTTP port', () => {
  const codeOf = async (url, options) => (await fetch(url, options)).status;

  test('on loopback, opens reads but not content or writes, and refuses foreign host names', async () => {
    const [, a] = await startCluster(1, FILES, { localChanges: 'revert' });
    a.write({ stray: 'stray' });
    const [{ id }] = await until(async () => (await a.kept()).length > 0 && a.kept());
    for (const path of ['/healthz', '/readyz', '/status', '/decisions', '/kept', '/revisions'])
      expect([path, await codeOf(a.url + path)]).toEqual([path, 200]);
    for (const [method, path] of [
      ['GET', `/kept/${id}`],
      ['GET', '/revisions/1/replaced'],
      ['POST', '/approve'],
      ['POST', '/reject'],
      ['DELETE', '/members/b'],
    ]) {
      for (const headers of [{}, { Authorization: 'Bearer wrong' }])
        expect([path, await codeOf(a.url + path, { method, headers })]).toEqual([path, 401]);
    }
    expect(await a.keptTexts()).toEqual(['stray']);
    const [foreign] = await once(
      get(`${a.url}/status`, { headers: { Host: 'rebound.example:7421' } }),
      'response',
    );
    expect(foreign.resume().statusCode).toBe(403);
  });

  test('on any other address, opens only the health routes', async () => {
    const cluster = newCluster();
    const a = cluster.add('a').spawn({ http: '0.0.0.0:0' });
    const url = `http://127.0.0.1:${await until(() => /"http":"http:\/\/0.0.0.0:(\d+)/.exec(a.output)?.[1])}`;
    await until(async () => (await codeOf(`${url}/readyz`)) === 200);
    expect(
      await Promise.all(['/healthz', '/status', '/decisions', '/kept'].map((path) => codeOf(url + path))),
    ).toEqual([200, 401, 401, 401]);
    expect(await cli(['status', '--url', url])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('needs the token'),
    });
    const token = (await cli(['token'], { env: { DEPLOYSYNC_SECRET: cluster.secret } })).stdout;
    expect(await cli(['status'], { env: { DEPLOYSYNC_URL: url, DEPLOYSYNC_TOKEN: token } })).toMatchObject({
      code: 0,
    });
  });

  test('answers a health probe while more connections than its limit lie idle', async () => {
    const [cluster, a] = await startCluster(1, FILES);
    const idle = [];
    cluster.cleanups.push(() => idle.forEach((socket) => socket.destroy()));
    while (idle.length < 600)
      await once(idle[idle.push(connect(17421, a.host).on('error', () => {})) - 1], 'connect');
    expect((await a.request('/healthz')).status).toBe(200);
  });

  test('is not ready before the node has caught up', async () => {
    const a = newCluster({ partitionHandling: 'majority-only', clusterSize: 3 }).add('a').spawn();
    await a.problem('no-majority');
    expect([await codeOf(`${a.url}/healthz`), await codeOf(`${a.url}/readyz`)]).toEqual([200, 503]);
  });

  test('pages its lists newest first, and answers bad requests in one shape', async () => {
    const [, a] = await startCluster(1, FILES, { localChanges: 'revert' });
    for (const name of ['1', '2', '3']) {
      a.write({ [name]: name });
      await until(() => !a.has(name));
    }
    for (const list of ['decisions', 'kept']) {
      const first = await a.get(`/${list}?limit=2`);
      const second = await a.get(`/${list}?limit=2&cursor=${first.next}`);
      expect([
        first[list].map(({ path }) => path),
        second[list].map(({ path }) => path),
        second.next,
      ]).toEqual([['3', '2'], ['1'], null]);
    }
    for (const [path, status] of [
      ['/decisions?limit=0', 400],
      ['/kept?limit=x', 400],
      ['/revisions?cursor=../', 400],
      ['/kept/..%2Findex.mdb', 404],
      ['/kept/%E0', 400],
      ['/nothing', 404],
    ]) {
      const response = await a.request(path);
      expect([path, response.status, await response.json()]).toEqual([
        path,
        status,
        { error: { code: expect.any(String), message: expect.any(String) } },
      ]);
    }
  });
});

test('a node has 64 event streams, and loses none to a client that left before its answer', async () => {
  const [, a] = await startCluster(1, FILES);
  // After a crash the index is checked, with the port open and requests waiting.
  await a.stop('SIGKILL');
  a.output = '';
  a.spawn();
  await until(async () => {
    await once(
      connect(17421, a.host).end('GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n').resume(),
      'close',
    );
    return a.output.includes('"ready"');
  });
  const open = () => a.request('/events', { signal: null });
  const streams = [];
  while (streams.length < 64) streams.push(await open());
  expect(streams.map(({ status }) => status)).toEqual(Array(64).fill(200));
  expect(await (await open()).json()).toMatchObject({ error: { code: 'busy' } });
  await streams[0].body.cancel();
  await until(async () => (await open()).ok);
});

test('the secret reaches no log, status or state file, and the state is private', async () => {
  const [cluster, a] = await startCluster(2, FILES, { logLevel: 'debug' });
  const files = fs
    .readdirSync(a.stateDir, { recursive: true })
    .map((name) => join(a.stateDir, name))
    .filter((file) => fs.statSync(file).isFile());
  const everything = [
    a.output,
    JSON.stringify(await a.status()),
    ...files.map((file) => fs.readFileSync(file, 'latin1')),
  ].join();
  for (const secret of [cluster.secret, cluster.token]) expect(everything.includes(secret)).toBe(false);
  expect([a.stateDir, ...files].filter((path) => fs.statSync(path).mode & 0o077)).toEqual([]);
});
