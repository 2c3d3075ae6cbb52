import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { EntryTree } from '../../dist/src/deploy/entries.js';
import { MAIN } from '../support/agents.js';
import { newCluster, run, startCluster, unprivileged, until } from '../support/cluster.js';
import { fingerprint, zipOf } from '../support/files.js';
import { startProxy } from '../support/proxy.js';
import { tarOf } from '../support/tar.js';

const revisionOf = async (node) => (await node.status()).revision.number;

describe('deploy', () => {
  test('several paths are one revision, which is on every disk when the command ends', async () => {
    const [cluster, a, b, c] = await startCluster(3, { 'site/old.html': 'old', 'other.txt': 'other' });
    const build = cluster.build({
      'site/index.html': 'new',
      'site/run.sh': 'echo',
      'site/empty/': null,
      'shop.bin': 'shop',
    });
    fs.chmodSync(join(build, 'site/run.sh'), 0o4755);
    fs.symlinkSync('index.html', join(build, 'site/link'));
    fs.writeFileSync(Buffer.concat([Buffer.from(`${build}/site/`), Buffer.of(0xff)]), 'raw');

    const { code, stdout } = await b.cli(
      'deploy',
      join(build, 'site'),
      join(build, 'shop.bin'),
      '-m',
      'release 2',
    );
    expect([code, stdout]).toEqual([0, expect.stringContaining('Revision 2 is on 3 nodes, unchecked')]);
    fs.chmodSync(join(build, 'site/run.sh'), 0o755);
    for (const node of [a, b, c]) {
      expect(fingerprint(node.dir)).toEqual({ ...fingerprint(build), 'other.txt': expect.any(String) });
    }
    expect((await c.get('/revisions')).revisions[0]).toMatchObject({
      number: 2,
      origin: 'b',
      message: 'release 2',
      cause: 'deploy',
      state: 'healthy',
    });
    expect((await c.get('/deployments')).deployments).toContainEqual(
      expect.objectContaining({ name: 'site', type: 'directory', files: 4 }),
    );

    expect(await c.cli('undeploy', 'site', 'nothing')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no deployment "nothing"'),
    });
    expect((await c.cli('undeploy', 'site', 'shop.bin')).code).toBe(0);
    for (const node of [a, b, c]) expect(node.files()).toEqual({ 'other.txt': 'other' });
    expect(await revisionOf(a)).toBe(3);
  });

  test('only what the cluster lacks is uploaded, and the same content again touches nothing', async () => {
    const [cluster, a, b] = await startCluster(2, { first: '' });
    const proxy = await startProxy(b.url.slice('http://'.length));
    cluster.cleanups.push(() => proxy.close());
    const deploy = async (entries) => {
      const before = proxy.bytesToTarget;
      const war = join(cluster.build({ 'shop.war': zipOf(entries) }), 'shop.war');
      const { code, stdout } = await run(process.execPath, [
        MAIN,
        'deploy',
        war,
        '--json',
        '--url',
        proxy.address,
        '--secret-file',
        cluster.secretFile,
      ]);
      expect(code).toBe(0);
      expect(fs.readFileSync(a.path('shop.war')).equals(zipOf(entries))).toBe(true);
      return { bytes: proxy.bytesToTarget - before, ...JSON.parse(stdout) };
    };
    const entries = { 'a.jar': randomBytes(2e6), 'web.xml': 'one', 'b.jar': randomBytes(2e6) };
    expect((await deploy(entries)).bytes).toBeGreaterThan(4e6);
    expect((await deploy({ ...entries, 'web.xml': 'second' })).bytes).toBeLessThan(400_000);
    const { ino, mtimeMs } = fs.statSync(a.path('shop.war'));
    const again = await deploy({ ...entries, 'web.xml': 'second' });
    expect(again).toMatchObject({ changed: false, state: 'healthy', revision: { number: 3 } });
    expect(again.bytes).toBeLessThan(5000);
    expect(fs.statSync(a.path('shop.war'))).toMatchObject({ ino, mtimeMs });
  });

  test('a new version gets a new mtime, also from a build that gives all the same', async () => {
    const [cluster, a] = await startCluster(1, { first: '' });
    const seconds = [];
    for (const text of ['one', 'two', 'six']) {
      const file = join(cluster.build({ page: text }), 'page');
      fs.utimesSync(file, 1e9, 1e9);
      await a.cli('deploy', file);
      expect(Math.floor(fs.statSync(a.path('page')).mtimeMs / 1000)).not.toBe(seconds.at(-1));
      seconds.push(Math.floor(fs.statSync(a.path('page')).mtimeMs / 1000));
    }
    expect(seconds[0]).toBe(1e9);
  });

  test('it names an unreachable node, and fails for one that cannot apply', async () => {
    const prepare = (_a, b) => unprivileged(b);
    const [cluster, a, b, c] = await startCluster(3, { first: '' }, {}, { prepare });
    await c.stop();
    const { code, stdout } = await a.cli('deploy', join(cluster.build({ app: 'one' }), 'app'));
    expect([code, stdout]).toEqual([0, expect.stringMatching(/Unreachable.*: c\n/)]);

    fs.chmodSync(b.dir, 0o555);
    expect(await a.cli('deploy', join(cluster.build({ app: 'two' }), 'app'))).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/stands, but not every node .* b: app: cannot update it/),
    });
  });

  test('on a terminal it shows a line for each node, and redraws it', async () => {
    const [cluster, a] = await startCluster(
      2,
      { first: '' },
      { hooks: { afterApply: 'sleep 0.5' }, rollout: { batchSize: 1 } },
    );
    const command = [
      process.execPath,
      MAIN,
      'deploy',
      join(cluster.build({ app: '' }), 'app'),
      '--url',
      a.url,
      '--secret-file',
      cluster.secretFile,
    ];
    const { stdout } = await run('script', [
      '-qec',
      `stty rows 24 cols 80; ${command.join(' ')}`,
      '/dev/null',
    ]);
    expect(stdout).toMatch(/b {2}waiting for its turn/);
    expect(stdout).toContain('\x1b[2A');
    expect(stdout).toMatch(/a {2}applied, unchecked\r\n {2}b {2}applied, unchecked\r\n/);
  });

  test('curl deploys, unpacks and removes, but only with the token', async () => {
    const [cluster, a, b] = await startCluster(2, { first: '' });
    const build = cluster.build({
      'app##002.war': zipOf({ page: randomBytes(2e6) }),
      'site/index.html': 'hello',
    });
    execFileSync('tar', ['czf', 'site.tgz', 'site'], { cwd: build });
    const curl = (...args) =>
      run('curl', ['-fsS', '--noproxy', '*', '-H', `Authorization: Bearer ${cluster.token}`, ...args], {
        cwd: build,
      });
    expect(JSON.parse((await curl('-T', 'app##002.war', `${b.url}/deployments/`)).stdout)).toMatchObject({
      state: 'healthy',
      nodes: [
        { name: 'a', state: 'healthy' },
        { name: 'b', state: 'healthy' },
      ],
    });
    expect(fs.readFileSync(a.path('app##002.war')).equals(fs.readFileSync(join(build, 'app##002.war')))).toBe(
      true,
    );
    await curl('-T', 'site.tgz', `${b.url}/deployments/site?extract`);
    await curl('-X', 'DELETE', `${b.url}/deployments/app%23%23002.war`);
    expect(a.files()).toEqual({ first: '', 'site/index.html': 'hello' });

    for (const route of [
      'PUT /deployments/x',
      'DELETE /deployments/site',
      'POST /deployments',
      'POST /deployments/lacking',
      'POST /undeploy',
      'POST /rollback',
      'POST /import',
      'GET /export',
    ]) {
      const [method, path] = route.split(' ');
      expect([route, (await b.request(path, { method, headers: {} })).status]).toEqual([route, 401]);
    }
  });

  test('--extract reads what tar writes, with or without a top directory', async () => {
    const [cluster, a] = await startCluster(1, { first: '' });
    const build = cluster.build({
      [`site/${'long-'.repeat(30)}/ü.html`]: 'deep',
      'site/index.html': 'hello',
      'site/big': randomBytes(300_000),
      // The first 100 bytes of these names, all that a plain header holds, end in a slash.
      [`site/${'a'.repeat(97)}/index.js`]: 'cut at the slash',
      [`site/${'b'.repeat(94)}/empty.js`]: '',
    });
    fs.linkSync(join(build, 'site/index.html'), join(build, 'site/hard.html'));
    fs.symlinkSync('index.html', join(build, 'site/soft.html'));
    for (const [name, ...args] of [
      ['gnu.tar', '--format=gnu', '-C', 'site', '.'],
      ['pax.tar.gz', '--format=pax', '-z', '-C', 'site', '.'],
      ['site.tgz', '-z', 'site'],
    ]) {
      execFileSync('tar', ['-cf', name, ...args], { cwd: build });
      expect((await a.cli('deploy', '--extract', join(build, name))).code).toBe(0);
      expect(fingerprint(a.path(name.split('.')[0]))).toEqual(fingerprint(join(build, 'site')));
    }
  });

  test('bad input is refused whole, and nothing changes', async () => {
    const [cluster, a, b] = await startCluster(2, { 'site/index.html': 'old' }, { ignore: ['*.log'] });
    const good = { path: 'good.html', text: 'good' };
    const whole = tarOf([good, { path: 'more', text: 'x'.repeat(2000) }]);
    const archives = [
      [tarOf([good, { path: '../escape', text: '' }]), /leaves its root/],
      [tarOf([good, { path: '/tmp/escape', text: '' }]), /leaves its root/],
      [tarOf([good, { path: 'link', type: 'SymbolicLink', linkpath: '/etc' }]), /leaves its root/],
      [
        tarOf([
          good,
          { path: 'a/up', type: 'SymbolicLink', linkpath: '..' },
          { path: 'out', type: 'SymbolicLink', linkpath: 'a/up/..' },
        ]),
        /leaves its root/,
      ],
      [
        tarOf([
          { path: 'link', type: 'SymbolicLink', linkpath: 'x' },
          { path: 'link/file', text: '' },
        ]),
        /not a directory/,
      ],
      [tarOf([good, { path: 'hard', type: 'Link', linkpath: '../../secret' }]), /leaves its root/],
      [tarOf([good, { path: 'pipe', type: 'FIFO' }]), /is a FIFO/],
      [tarOf([good, { path: 'huge', size: 65 * 2 ** 30 }]), /at most \d+ bytes/],
      [
        tarOf([good, { path: 'lib/x.jar', text: zipOf({ a: 'a' }).subarray(0, 40) }]),
        /zip archive without its end/,
      ],
      [whole.subarray(0, 1024), /cut off/],
      [whole.subarray(0, 2000), /cut off/],
      [execFileSync('gzip', { input: whole }).subarray(0, -4), /cut off/],
      [Buffer.concat([whole, whole]), /goes on after its end/],
      [randomBytes(5000).fill(1, 0, 2), /not a tar/],
      [tarOf([]), /empty/],
      [tarOf([{ path: './', type: 'Directory' }]), /empty/],
    ];
    for (const [body, cause] of archives) {
      const response = await b.request('/deployments/site?extract=true', { method: 'PUT', body });
      expect([response.status, (await response.json()).error.message]).toEqual([
        expect.toBeOneOf([400, 413]),
        expect.stringMatching(cause),
      ]);
    }
    for (const [path, body, code] of [
      ['shop.war', zipOf({ page: randomBytes(1e6) }).subarray(0, 900_000), 'incomplete-archive'],
      ['shop.war', '', 'incomplete-archive'],
      ...['', 'a%2Fb', 'a/b', '..%2F', '.deploysync', 'a%00', 'a%0Ab', 'x'.repeat(256), 'app.log'].map(
        (name) => [name, 'x', 'bad-name'],
      ),
      ['app?expires=soon', 'x', 'bad-request'],
      ['app?expire=2h', 'x', 'bad-request'],
    ]) {
      expect([
        path,
        (await (await b.request(`/deployments/${path}`, { method: 'PUT', body })).json()).error.code,
      ]).toEqual([path, code]);
    }
    const build = cluster.build({
      fine: 'fine',
      'cut.war': zipOf({ a: 'a' }).subarray(0, 40),
      'out.tar': archives[0][0],
    });
    for (const [args, cause] of [
      [['fine', 'cut.war'], /without its end/],
      [['fine', 'absent'], /cannot read "absent": no such file/],
      [['fine', '--as', '..'], /cannot be a deployment's name/],
      [['--extract', 'out.tar'], /leaves its root/],
    ]) {
      const outcome = await run(
        process.execPath,
        [MAIN, 'deploy', ...args, '--url', b.url, '--secret-file', cluster.secretFile],
        { cwd: build },
      );
      expect(outcome).toMatchObject({ code: 1, stderr: expect.stringMatching(cause) });
    }

    for (const framing of [
      'Content-Length: 1000\r\n\r\nhalf',
      'Transfer-Encoding: chunked\r\n\r\n4\r\nhalf\r\n',
    ]) {
      const socket = connect(17421, b.host).resume();
      socket.end(
        `PUT /deployments/aborted HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer ${cluster.token}\r\n${framing}`,
      );
      await once(socket, 'close');
    }
    // Anything that had been let through would have been ordered before this.
    expect((await b.put('last', 'last')).revision.number).toBe(2);
    await cluster.converged({ 'site/index.html': 'old', last: 'last' });
    expect(fs.readdirSync(a.home).sort()).toEqual(['config.json', 'state', 'webapps']);
  });

  test('an archive past the entry limit is refused', () => {
    const tree = new EntryTree();
    const add = (index) => tree.admit({ type: 'directory', path: `site/${index}`, mode: 0o755 });
    for (let index = 1; index < 500_000; index++) add(index);
    expect(() => add(0)).toThrow('at most 500000 entries');
  });

  test('an immutable cluster refuses every write', async () => {
    const [cluster, , b] = await startCluster(2, { app: 'one' }, { policy: { type: 'immutable' } });
    const build = cluster.build({ app: 'two', 'all.tar': tarOf([{ path: 'app', text: 'two' }]) });
    for (const args of [
      ['deploy', join(build, 'app')],
      ['undeploy', 'app'],
      ['rollback', '1'],
      ['import', join(build, 'all.tar')],
    ])
      expect(await b.cli(...args)).toMatchObject({ code: 1, stderr: expect.stringContaining('immutable') });
    expect((await b.request('/deployments/app', { method: 'PUT', body: randomBytes(5e6) })).status).toBe(403);
    await cluster.converged({ app: 'one' });
  });
});

describe('history', () => {
  test('a rollback is a new revision, of one deployment or all, and moves no content', async () => {
    const [cluster, a, b] = await startCluster(2, { first: '' }, {}, { proxied: true });
    const [one, two] = [randomBytes(1e6).toString('hex'), randomBytes(1e6).toString('hex')];
    for (const [name, text] of [
      ['shop', one],
      ['blog', 'blog 1'],
      ['shop', two],
      ['blog', 'blog 2'],
    ])
      await b.put(name, text);
    const { stdout } = await a.cli('diff', '2', '5');
    expect(stdout).toMatch(/^added +blog .*\nchanged +shop /m);
    expect((await a.get('/revisions/5/diff')).changes).toMatchObject([{ path: 'blog', change: 'changed' }]);

    const wire = () => cluster.bytesSentBy(a) + cluster.bytesSentBy(b);
    const before = wire();
    expect((await b.cli('rollback', '--deployment', 'shop')).code).toBe(0);
    expect(a.files()).toEqual({ first: '', shop: one, blog: 'blog 2' });
    expect(wire() - before).toBeLessThan(200_000);
    expect((await b.cli('rollback')).code).toBe(0);
    expect(a.files()).toEqual({ first: '', shop: two, blog: 'blog 2' });
    expect((await b.cli('rollback', '1')).code).toBe(0);
    expect(a.files()).toEqual({ first: '' });
    expect((await a.get('/revisions')).revisions[0]).toMatchObject({
      number: 8,
      cause: 'rollback',
      message: 'rolled everything back to 1',
    });
    expect(await b.cli('rollback', '99')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no revision "99"'),
    });
  });

  test('a rollback passes over an expiry, and brings no expired preview back', async () => {
    const [cluster, a] = await startCluster(1, { app: 'good' });
    await a.put('preview', 'preview', '?expires=2s');
    await a.put('app', 'bad');
    await a.holds({ app: 'bad' });
    expect((await a.cli('rollback')).code).toBe(0);
    await cluster.converged({ app: 'good' });
  });

  test('a master that joined later rolls back with the history of another node', async () => {
    const [cluster, a] = await startCluster(1, { app: 'one' });
    await a.put('app', 'two');
    // With no room for history, it takes no old bytes over when it joins.
    const b = await cluster.add('b', { history: { maxBytes: 0 } }).start();
    await a.stop();
    await until(async () => (await b.status()).master === 'b');
    expect(await b.cli('rollback')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('no node within reach'),
    });
    await a.start();
    expect((await b.cli('rollback')).code).toBe(0);
    await cluster.converged({ app: 'one' });
  });

  test('an export is a plain tar, and restores a cluster from nothing', async () => {
    const files = {
      [`site/${'n'.repeat(200)}`]: 'long',
      'site/ü': 'u',
      'site/empty/': null,
      big: randomBytes(500_000),
    };
    const cluster = newCluster();
    const a = cluster.add('a');
    a.write(files);
    fs.writeFileSync(Buffer.concat([Buffer.from(a.path('site/')), Buffer.of(0xfe)]), 'raw');
    fs.symlinkSync('/var/uploads', a.path('site/uploads'));
    fs.chmodSync(a.path('big'), 0o600);
    await a.start();
    const first = fingerprint(a.dir);
    await a.put('preview', 'preview', '?expires=2h');
    const [old, latest, out] = ['old.tar', 'latest.tar', 'out'].map((name) => join(cluster.root, name));
    expect((await a.cli('export', old, '--revision', '1')).code).toBe(0);
    expect((await a.cli('export', latest)).code).toBe(0);
    fs.mkdirSync(out);
    expect(await run('tar', ['xpf', old, '-C', out])).toMatchObject({ code: 0, stderr: '' });
    expect(fingerprint(out)).toEqual(first);

    const [other, x, y] = await startCluster(2);
    expect((await y.cli('import', latest)).code).toBe(0);
    await other.converged();
    expect(fingerprint(x.dir)).toEqual(fingerprint(a.dir));
    const expiryOn = async (node) =>
      (await node.get('/deployments')).deployments.find(({ name }) => name === 'preview').expires;
    expect(await expiryOn(x)).toBe(await expiryOn(a));
    expect((await y.cli('import', old)).code).toBe(0);
    expect(fingerprint(x.dir)).toEqual(first);

    fs.writeFileSync(
      latest,
      fs.readFileSync(latest, 'latin1').replace('deploysync export 1', 'deploysync export 2'),
      'latin1',
    );
    expect(await y.cli('import', latest)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('has format 2'),
    });
  });
});

describe('expiry', () => {
  test('a deployment expires everywhere after a failover, with a history entry and an event', async () => {
    const [cluster, a, b, c] = await startCluster(3, { first: '' });
    const events = await c.events();
    const preview = join(cluster.build({ 'preview/index.html': 'pr 7' }), 'preview');
    expect((await a.cli('deploy', preview, '--expires', '4s')).code).toBe(0);
    await a.stop('SIGKILL');
    await cluster.converged({ first: '' }, [b, c]);
    expect((await b.get('/revisions')).revisions[0]).toMatchObject({
      cause: 'expiry',
      message: 'expired preview',
    });
    await until(() => events.text.includes('event: expired\ndata: {"deployment":"preview","revision":3}'));
    await a.start();
    await cluster.converged({ first: '' });
  });

  test('it outlasts a restart, an update puts an idle limit off, and a plain redeploy ends it', async () => {
    const [cluster, a] = await startCluster(1, { first: '' });
    const expiries = async () =>
      Object.fromEntries(
        (await a.get('/deployments')).deployments.map(({ name, expires }) => [name, expires]),
      );
    await a.put('idle', 'one', '?maxIdle=1h');
    await a.put('kept', 'one', '?expires=1h');
    const before = await expiries();
    a.write({ idle: 'two', kept: 'two' });
    await until(async () => (await expiries()).idle > before.idle);
    await cluster.converged();
    expect((await expiries()).kept).toBe(before.kept);
    await a.put('kept', 'two');
    expect((await expiries()).kept).toBe(null);
    await a.put('brief', 'one', '?maxIdle=1s');
    await a.stop('SIGKILL');
    await a.start();
    await cluster.converged({ first: '', idle: 'two', kept: 'two' });
  });

  test('a redeploy beats an expiry on the other side of a partition', async () => {
    const [cluster, a, , c] = await startCluster(
      3,
      { first: '' },
      { failureTimeout: '1s' },
      { proxied: true },
    );
    const preview = join(cluster.build({ 'preview/index.html': 'pr 7', 'preview/app.js': 'js' }), 'preview');
    await a.cli('deploy', preview, '--expires', '8s');
    await cluster.partition(c);
    expect((await c.cli('deploy', preview, '--expires', '1h')).code).toBe(0);
    await a.holds({ first: '' });
    cluster.heal();
    await cluster.converged({ first: '', 'preview/index.html': 'pr 7', 'preview/app.js': 'js' });
    const { expires } = (await a.get('/deployments')).deployments.find(({ name }) => name === 'preview');
    expect(Date.parse(expires) - Date.now()).toBeGreaterThan(3_000_000);
  });
});
