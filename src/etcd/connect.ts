import { randomUUID } from 'node:crypto';
import { InterceptingCall, status, type Interceptor } from '@grpc/grpc-js';
import { Etcd3, type IOptions } from 'etcd3';
import { messageOf } from '../base/errors.js';

/** Without the status and the notes that gRPC puts around the cause. */
export const etcdCauseOf = (error: unknown): string =>
  messageOf(error).replace(/^\d+ [A-Z_]+: (?:.*Last error: (?:Error: )?)?|\.? Resolution note: *$/g, '');

export interface EtcdAccess {
  readonly endpoints: readonly string[];
  readonly credentials?: IOptions['credentials'];
  readonly auth?: { username: string; password: string };
}

/** etcd has had authentication switched on, or the token has expired, or is older than a change of its users. */
const NEEDS_LOGIN = /user name is empty|invalid auth token|revision .* is old/;
const MOST_LOGINS = 3;

export type Connection = ReturnType<typeof connect>;

/**
 * A client of one endpoint, and the functions that log it in. The library's own login is not used: it
 * opens a channel that it never closes, and that goes through whatever proxy the environment names.
 */
export function connect(endpoint: string, { credentials, auth }: EtcdAccess, callMs: number) {
  let token: string | undefined;
  const addToken: Interceptor = (options, nextCall) =>
    new InterceptingCall(nextCall(options), {
      start(metadata, _listener, next) {
        const sent = token;
        if (sent === undefined) metadata.remove('token');
        else metadata.set('token', sent);
        next(metadata, {
          onReceiveStatus(outcome, passOn) {
            // The library would send an expired one again without end. With none the call fails, and `authorized` logs in.
            if (outcome.code === status.UNAUTHENTICATED && token === sent) token = undefined;
            passOn(outcome);
          },
        });
      },
    });
  const client = new Etcd3({
    hosts: endpoint,
    credentials,
    defaultCallOptions: ({ isStream }) => ({
      interceptors: [addToken],
      ...(!isStream && { deadline: Date.now() + callMs }),
    }),
    // Channels with equal options share a connection. So the lease's renewals prove the watch's alive too, and the next client gets a new one.
    grpcOptions: { 'grpc.enable_http_proxy': 0, 'grpc.primary_user_agent': `deploysync/${randomUUID()}` },
    // Trying again is the session's job, on another endpoint.
    faultHandling: { global: { execute: (call: () => unknown) => Promise.resolve(call()) } as never },
  });
  /** False if there is no user, or etcd asks for none. */
  const logIn = async (): Promise<boolean> => {
    if (!auth) return false;
    token = await client.auth.authenticate({ name: auth.username, password: auth.password }).then(
      (answer) => answer.token,
      (error: unknown) => {
        if (!messageOf(error).includes('authentication is not enabled')) throw error;
        return undefined;
      },
    );
    return token !== undefined;
  };
  /** A call that etcd refuses for its login has changed nothing, so it is made again. */
  async function authorized<Result>(call: () => Promise<Result>): Promise<Result> {
    for (let logins = 0; ; logins++) {
      try {
        return await call();
      } catch (error) {
        const cause = messageOf(error);
        // With no token, etcd takes the name in a client certificate for the user.
        const mendable = NEEDS_LOGIN.test(cause) || (logins === 0 && cause.includes('permission denied'));
        if (!auth || !mendable || logins === MOST_LOGINS) throw error;
        await logIn();
      }
    }
  }
  return { client, logIn, authorized };
}
