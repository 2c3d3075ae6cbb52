import pg from 'pg';
import { DeploysyncError } from '../base/errors.js';
import { listOf } from './postgres-faults.js';
import type { PostgresSettings } from './postgres-settings.js';

export interface GuardedClient extends pg.Client {
  /** Throws if the server let it in by a login that the settings forbid. */
  readonly checkLogin: () => void;
}

function refuseMethod(settings: PostgresSettings, method: string, bound: boolean): void {
  const listed = listOf(settings.require_auth);
  const allowed =
    listed[0]?.startsWith('!') === false ? listed.includes(method) : !listed.includes(`!${method}`);
  if (!allowed)
    throw new DeploysyncError(
      'config',
      `the server's login method is ${method}; allow it in require_auth, or change pg_hba.conf`,
    );
  if (settings.channel_binding === 'require' && !bound)
    throw new DeploysyncError(
      'config',
      'channel_binding=require needs TLS and a scram-sha-256 login; change it, or pg_hba.conf',
    );
}

/** A client that holds the server to `require_auth` and `channel_binding` before it sends a password. */
export function clientFor(
  settings: PostgresSettings,
  passwordOf: () => string,
): new (config?: pg.ClientConfig) => GuardedClient {
  return class Client extends pg.Client {
    readonly checkLogin: () => void;

    constructor(config: pg.ClientConfig = {}) {
      let [asked, binds, ended] = ['none', false, 'none'];
      const password = () => {
        refuseMethod(settings, asked, binds);
        if (asked !== 'scram-sha-256') ended = asked;
        return passwordOf();
      };
      super({ ...config, password, enableChannelBinding: settings.channel_binding === 'require' });
      this.checkLogin = () => refuseMethod(settings, ended, binds && ended === asked);
      // A dropped connection is an event as well as a failed query, and one that nobody hears ends the process.
      this.on('error', () => undefined);
      const { connection } = this;
      connection
        .on('authenticationCleartextPassword', () => ([asked, binds] = ['password', false]))
        .on('authenticationMD5Password', () => ([asked, binds] = ['md5', false]))
        .on('authenticationSASL', ({ mechanisms }: { mechanisms: string[] }) => {
          [asked, binds] = [
            'scram-sha-256',
            Boolean(config.ssl) && mechanisms.includes('SCRAM-SHA-256-PLUS'),
          ];
        })
        .on('authenticationSASLFinal', () => (ended = asked))
        // The pool forgets a client whose login has failed, and would leave its socket open.
        .on('error', () => connection.stream.destroy());
    }
  };
}
