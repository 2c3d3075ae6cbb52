import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { userInfo } from 'node:os';
import { join } from 'node:path';
import { isRoot } from './cluster.js';
import { Daemon } from './daemon.js';
import { writeTree } from './files.js';
import { requirePackage } from './servers.js';

const SSHD = '/usr/sbin/sshd';
const PORT = 18022;

/** Starts an sshd on the node's address. Resolves to a client config for `-F`, in which it has the node's name. */
export async function startSshd(node) {
  requirePackage('openssh-server', SSHD);
  const base = join(node.home, 'ssh');
  fs.mkdirSync(base);
  for (const key of ['host', 'user'])
    execFileSync('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-f', join(base, key)]);
  writeTree(base, {
    known_hosts: `[${node.host}]:${PORT} ${fs.readFileSync(join(base, 'host.pub'))}`,
    sshd_config: `ListenAddress ${node.host}:${PORT}
      HostKey ${base}/host
      AuthorizedKeysFile ${base}/user.pub
      AuthenticationMethods publickey
      StrictModes no
      PidFile none
      Subsystem sftp /usr/lib/openssh/sftp-server\n`,
    config: `Host ${node.name}
      HostName ${node.host}
      Port ${PORT}
      User ${userInfo().username}
      IdentityFile ${base}/user
      IdentitiesOnly yes
      IdentityAgent none
      UserKnownHostsFile ${base}/known_hosts
      BatchMode yes\n`,
  });
  // Root's sshd needs this empty directory, which Debian's service would make.
  if (isRoot) fs.mkdirSync('/run/sshd', { recursive: true, mode: 0o755 });
  const sshd = new Daemon(SSHD, ['-D', '-e', '-f', join(base, 'sshd_config')], () =>
    sshd.output.includes('Server listening'),
  );
  node.cluster.cleanups.push(() => sshd.stop());
  await sshd.start();
  return join(base, 'config');
}
