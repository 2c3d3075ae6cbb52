import type { X509Certificate } from 'node:crypto';
import type { Keyring } from '../src/cluster/transport/keyring.js';
import { apiToken, fingerprintOf } from '../src/cluster/transport/secret.js';
import type { HttpPort } from '../src/http/http-port.js';
import { Tokens } from '../src/http/tokens.js';
import type { Log } from '../src/base/log.js';
import type { Problems } from '../src/base/problems.js';
import type { Config } from './config/check-config.js';
import { datesOf, readCertificate, type CertificateFiles } from './config/read-certificate.js';
import { readSecrets } from './config/read-secret.js';
import { followFiles } from './follow-files.js';

interface Parts {
  readonly problems: Problems;
  readonly log: Log;
  readonly signal: AbortSignal;
}

/** Neither degrades the node, which goes on with what it has. */
function list(problems: Problems, code: 'secret-file' | 'certificate', message: string | null): void {
  problems.set(code, message === null ? [] : [{ code, path: null, message }]);
}

/** Keeps the keyring, and the tokens that it returns, as the secret file says. */
export function followSecrets(
  { secretFile }: Config,
  keyring: Keyring,
  { problems, log, signal }: Parts,
): Tokens {
  const tokens = new Tokens(keyring.secrets.map(apiToken));
  keyring.onChange(() => tokens.replace(keyring.secrets.map(apiToken)));
  if (secretFile === undefined) return tokens;
  const load = () => {
    const secrets = readSecrets({ secretFile });
    if (secrets.join('\n') === keyring.secrets.join('\n')) return;
    // A secret that was cut short, or the wrong file, is well formed too, and would cut this node off.
    if (!secrets.some((secret) => keyring.secrets.includes(secret))) {
      throw new Error(
        `${secretFile} holds none of the secrets in force; put the file back and rotate with "deploysync secret add", or restart the agent to switch at once`,
      );
    }
    keyring.replace(secrets);
    log.info({ uses: fingerprintOf(secrets[0]), accepts: secrets.map(fingerprintOf) }, 'the secrets changed');
  };
  void followFiles([secretFile], signal, load, (failure) =>
    list(problems, 'secret-file', failure && `the agent goes on with the secrets that it had: ${failure}`),
  );
  return tokens;
}

/** Has the HTTP port serve a renewed certificate, and lists one that is running out. */
export function followCertificate(
  files: CertificateFiles,
  http: HttpPort,
  { problems, log, signal }: Parts,
): void {
  let served: X509Certificate | undefined;
  const load = () => {
    const { credentials, certificate } = readCertificate(files);
    const dates = datesOf(certificate);
    if (served && dates?.valid === false && datesOf(served)?.valid !== false)
      throw new Error(`the one in ${files.certFile} ${dates.text}`);
    http.renew(credentials);
    if (served && served.fingerprint256 !== certificate.fingerprint256)
      log.info({ validTo: new Date(certificate.validTo) }, 'serving a renewed certificate');
    served = certificate;
  };
  void followFiles([files.certFile, files.keyFile], signal, load, (failure) => {
    const dates = served && datesOf(served);
    const aging = dates ? `the certificate in ${files.certFile} ${dates.text}; renew it` : null;
    list(
      problems,
      'certificate',
      failure ? `the agent goes on with the certificate that it had: ${failure}` : aging,
    );
  });
}
