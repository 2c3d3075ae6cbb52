import { checkServerIdentity, createSecureContext, rootCertificates, type ConnectionOptions } from 'node:tls';
import { readPem } from '../config/read-certificate.js';

export interface TrustSources {
  readonly caFile: string | undefined;
  /** The config's own certificate. */
  readonly certFile: string | undefined;
  /** The address is the config's too. It is where the agent binds, which a certificate seldom names. */
  readonly ownPort: boolean;
}

/** Whom the CLI believes an HTTPS port to be. Nothing turns verification off. */
export function trustOf({ caFile, certFile, ownPort }: TrustSources): ConnectionOptions {
  const own = certFile === undefined ? undefined : readPem(certFile, 'https.certFile');
  const ca = caFile === undefined ? own && [own.pem, ...rootCertificates] : [readPem(caFile, 'CA file').pem];
  const [, ownName] = /(?:^|, )DNS:([^,"]+)/.exec(own?.certificate.subjectAltName ?? '') ?? [];
  return {
    // Said aloud, or NODE_TLS_REJECT_UNAUTHORIZED would decide.
    rejectUnauthorized: true,
    ...(ca && { secureContext: createSecureContext({ ca, allowPartialTrustChain: true }) }),
    checkServerIdentity(host, shown) {
      if (!ownPort) return checkServerIdentity(host, shown);
      if (shown.fingerprint256 === own?.certificate.fingerprint256) return undefined;
      // The file may have been renewed a moment before the agent notices.
      return checkServerIdentity(ownName ?? host, shown);
    },
  };
}
