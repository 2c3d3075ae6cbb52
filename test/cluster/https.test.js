import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { get } from 'node:https';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readCertificate } from '../../dist/agents/config/read-certificate.js';
import { issue } from '../support/certificates.js';
import { cli, newCluster, run, until } from '../support/cluster.js';

test('the HTTP port serves HTTPS, the CLI verifies it, and a renewal needs no restart', async () => {
  const cluster = newCluster();
  const a = cluster.add('a', { https: { certFile: 'web.pem', keyFile: 'web.key' } });
  const authority = issue(cluster.root, 'authority');
  const files = issue(a.home, 'web', authority);
  const url = a.url.replace('http', 'https');
  const config = join(a.home, 'config.json');
  const ask = async (host) => {
    const options = { ca: fs.readFileSync(authority.certFile), servername: 'web.test', agent: false };
    const [response] = await once(get(`${url}/status`, { ...options, headers: { Host: host } }), 'response');
    return [response.statusCode, response.resume().socket.getPeerCertificate().subject.CN];
  };
  a.spawn();
  await until(async () => a.output.includes('"ready"'));
  expect(a.output).toContain(`"http":"${url}"`);
  expect(await Promise.all(['web.test:17421', 'localhost', 'rebound.test'].map(ask))).toEqual([
    [200, 'web'],
    [200, 'web'],
    [403, 'web'],
  ]);

  expect(
    await cli(['status', '--url', a.url], { env: { DEPLOYSYNC_CA_FILE: authority.certFile } }),
  ).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('DEPLOYSYNC_CA_FILE verifies nothing over http://'),
  });
  const failures = await Promise.all([
    cli(['status', '--url', url], { env: { NODE_TLS_REJECT_UNAUTHORIZED: '0' } }),
    cli(['status', '--url', url, '--ca-file', authority.certFile]),
    cli(['status', '--url', a.url]),
  ]);
  expect(failures).toMatchObject(
    ['with --ca-file', 'use one of its names', 'use https://'].map((cure) => ({
      code: 1,
      stderr: expect.stringContaining(cure),
    })),
  );
  const war = join(cluster.build({ 'app.war': 'over https' }), 'app.war');
  expect(await cli(['deploy', war, '--config', config])).toMatchObject({ code: 0 });
  expect(a.read('app.war')).toBe('over https');

  const renewed = issue(cluster.root, 'renewed', authority, `DNS:web.test,IP:${a.host}`);
  fs.copyFileSync(renewed.certFile, files.certFile);
  await until(() => /"code":"certificate".*is not the key of the certificate/.test(a.output));
  expect(await ask('web.test')).toEqual([200, 'web']);
  fs.copyFileSync(renewed.keyFile, files.keyFile);
  await until(async () => (await ask('web.test'))[1] === 'renewed');
  const { stdout } = await cli(['status', '--json', '--url', url, '--ca-file', authority.certFile]);
  expect(JSON.parse(stdout).problems).toEqual([]);

  // Another certificate of the same names, from nobody that the config knows.
  issue(a.home, 'stranger', undefined, `DNS:web.test,IP:${a.host}`);
  const env = { DEPLOYSYNC_HTTPS_CERT_FILE: join(a.home, 'stranger.pem') };
  expect((await cli(['status', '--config', config], { env })).stderr).toContain('cannot trust');
  expect(await a.stop()).toBe(0);
});

test('certificate files that will not do are refused with the cause, before anything is written', async () => {
  const cluster = newCluster();
  const [one, other] = ['one', 'other'].map((name) => issue(cluster.root, name));
  const [locked, der] = ['locked.key', 'one.der'].map((name) => join(cluster.root, name));
  await run('openssl', ['pkey', '-in', one.keyFile, '-aes128', '-passout', 'pass:word', '-out', locked]);
  fs.writeFileSync(der, new X509Certificate(fs.readFileSync(one.certFile)).raw);
  for (const [files, cause] of [
    [{ keyFile: join(cluster.root, 'none') }, /cannot read the https.keyFile .*none: no such file/],
    [{ keyFile: locked }, 'has a passphrase'],
    [{ keyFile: one.certFile }, 'holds no private key'],
    [{ certFile: one.keyFile }, 'holds no certificate'],
    [{ certFile: der }, 'is not PEM text'],
  ])
    expect(() => readCertificate({ ...one, ...files })).toThrow(cause);
  const a = cluster.add('a', { https: { ...one, keyFile: other.keyFile } }).spawn();
  expect([await a.exited, fs.existsSync(a.stateDir)]).toEqual([2, false]);
  expect(a.output).toContain('is not the key of the certificate');
});
