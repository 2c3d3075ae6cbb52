import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

/** Makes `NAME.pem` and `NAME.key` in `directory`, for the host web.test. With no `issuer` it signs itself. */
export function issue(directory, name, issuer, names = 'DNS:web.test') {
  const files = { certFile: join(directory, `${name}.pem`), keyFile: join(directory, `${name}.key`) };
  const args = [
    ...'req -x509 -newkey ed25519 -nodes -days 90'.split(' '),
    ...['-subj', `/CN=${name}`, '-addext', `subjectAltName=${names}`],
    ...['-keyout', files.keyFile, '-out', files.certFile],
    ...(issuer ? ['-CA', issuer.certFile, '-CAkey', issuer.keyFile] : []),
  ];
  execFileSync('openssl', args, { stdio: 'ignore' });
  return files;
}
