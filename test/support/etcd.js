import { randomInt } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { run } from './agents.js';
import { Daemon } from './daemon.js';

/** A real etcd of `count` members on loopback. With `tls`, it asks clients for a certificate. `more` are further flags. */
export async function startEtcd(count, { tls, more } = {}) {
  const root = fs.mkdtempSync(join(tmpdir(), 'deploysync-etcd-'));
  const subnet = `127.${randomInt(1, 255)}.${randomInt(1, 255)}`;
  const hosts = Array.from({ length: count }, (_, index) => (tls ? tls.host : `${subnet}.${index + 1}`));
  const urlOf = (host) => `${tls ? 'https' : 'http'}://${host}:12379`;
  const clientFiles = tls ? ['--cacert', tls.ca, '--cert', tls.cert, '--key', tls.key] : [];
  const ctl = (endpoints, ...args) =>
    run('etcdctl', ['--endpoints', endpoints.join(), ...clientFiles, ...args], {
      env: { ETCDCTL_API: '3', no_proxy: '*' },
    });
  const members = hosts.map((host, index) => {
    const flags = {
      name: `m${index}`,
      'data-dir': join(root, `m${index}`),
      'listen-client-urls': urlOf(host),
      'advertise-client-urls': urlOf(host),
      'listen-peer-urls': `http://${host}:12380`,
      'initial-advertise-peer-urls': `http://${host}:12380`,
      'initial-cluster': hosts.map((other, at) => `m${at}=http://${other}:12380`).join(),
      ...more,
      ...(tls && {
        'cert-file': tls.cert,
        'key-file': tls.key,
        'trusted-ca-file': tls.ca,
        'client-cert-auth': true,
      }),
    };
    const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
    const isUp = () => member.output.includes('ready to serve client requests');
    const member = new Daemon('etcd', args, isUp, { env: { PATH: process.env.PATH } });
    return Object.assign(member, { url: urlOf(host), address: `${host}:12379` });
  });
  await Promise.all(members.map((member) => member.start()));
  const live = () => members.filter(({ running }) => running).map(({ url }) => url);
  return {
    members,
    endpoints: live(),
    ctl: (...args) => ctl(live(), ...args),
    async leader() {
      const all = JSON.parse((await ctl(live(), 'endpoint', 'status', '-w', 'json')).stdout);
      const { Endpoint } = all.find(({ Status }) => Status.leader === Status.header.member_id);
      return members.find(({ url }) => url === Endpoint);
    },
    async close() {
      await Promise.all(members.map((member) => member.stop('SIGKILL')));
      fs.rmSync(root, { recursive: true });
    },
  };
}
