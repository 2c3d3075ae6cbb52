import { hash, timingSafeEqual } from 'node:crypto';
import { isIP } from 'node:net';
import type { RequestHandler } from 'express';
import { HttpError } from './http-error.js';

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'));
}

export function requireToken(token: string): RequestHandler {
  const expected = hash('sha256', token, 'buffer');
  return (request, response, next) => {
    const given = /^Bearer +(\S+)$/i.exec(request.headers.authorization ?? '')?.[1];
    if (given !== undefined && timingSafeEqual(hash('sha256', given, 'buffer'), expected)) return next();
    response.set('WWW-Authenticate', 'Bearer');
    const cause =
      given === undefined ? 'this needs the header "Authorization: Bearer TOKEN"' : 'the token is wrong';
    throw new HttpError(401, 'unauthorized', `${cause}; "deploysync token" prints the token`);
  };
}

/** Otherwise a web page could read the open routes, by pointing its own name at 127.0.0.1. */
export const requireLoopbackHost: RequestHandler = (request, _response, next) => {
  const host = (request.headers.host ?? 'localhost')
    .toLowerCase()
    .replace(/:\d*$/, '')
    .replace(/^\[|\]$/g, '');
  if (isLoopback(host)) return next();
  throw new HttpError(
    403,
    'foreign-host',
    'this port is bound to loopback, and answers only to localhost, 127.0.0.1 and [::1]',
  );
};
