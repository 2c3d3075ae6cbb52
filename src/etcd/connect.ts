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

/**
 * A client of one endpoint, and the function that logs it in. The library's own login is not used: it
 * opens a channel that it never closes, and that goes through whatever proxy the environment names.
 */
export function connect(endpoint: string, { credentials, auth }: EtcdAccess, callMs: number) {
  let token: string | undefined;
  const addToken: Interceptor = (options, nextCall) =>
    new InterceptingCall(nextCall(options), {
      start(metadata, _listener, next) {
        if (token !== undefined) metadata.set('token', token);
        next(metadata, {
          onReceiveStatus(outcome, passOn) {
            // The library would send an expired one again without end. With none the call fails, and the session begins anew.
            if (outcome.code === status.UNAUTHENTICATED) token = undefined;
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
  const logIn = async () => {
    if (auth) ({ token } = await client.auth.authenticate({ name: auth.username, password: auth.password }));
  };
  return { client, logIn };
}
