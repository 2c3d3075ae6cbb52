import { isIP } from 'node:net';
import { TLSSocket } from 'node:tls';
import type { RequestHandler } from 'express';
import { HttpError } from './http-error.js';
import { Tokens } from './tokens.js';

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'));
}

export function requireToken(token: string | Tokens): RequestHandler {
  const tokens = typeof token === 'string' ? new Tokens([token]) : token;
  return (request, response, next) => {
    const given = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? '')?.[1];
    if (given !== undefined && tokens.admit(given, response)) return next();
    response.set('WWW-Authenticate', 'Bearer');
    const cause =
      given === undefined ? 'this needs the header "Authorization: Bearer TOKEN"' : 'the token is wrong';
    throw new HttpError(401, 'unauthorized', `${cause}; "deploysync token" prints the token`);
  };
}

/**
 * Otherwise a web page could read the open routes, by pointing its own name at 127.0.0.1. The names
 * in the port's certificate are the operator's own, and a client must use one to verify it.
 */
export const requireLoopbackHost: RequestHandler = (request, _response, next) => {
  const host = (request.headers.host ?? 'localhost')
    .toLowerCase()
    .replace(/:\d*$/, '')
    .replace(/^\[|\]$/g, '');
  const certificate = request.socket instanceof TLSSocket ? request.socket.getX509Certificate() : undefined;
  if (isLoopback(host) || (isIP(host) ? certificate?.checkIP(host) : certificate?.checkHost(host)))
    return next();
  throw new HttpError(
    403,
    'foreign-host',
    `this port is bound to loopback, and answers only to localhost, 127.0.0.1 and [::1]${certificate ? ', and to the names in its certificate' : ''}`,
  );
};
