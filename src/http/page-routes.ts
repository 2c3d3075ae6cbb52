import { readFile } from 'node:fs/promises';
import { Router, type RequestHandler } from 'express';
import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import { api } from './api.js';
import { gridAnswer, GridView, type GridParts } from './grid-view.js';
import { pageQuery } from './paging.js';

/** `scripts/bundle.js` puts the page here. */
const PAGE = new URL('../../page/', import.meta.url);
const FILES = new Map([
  ['/', 'index.html'],
  ...['main.js', 'style.css', 'icon.svg'].map((name) => [`/page/${name}`, name] as const),
]);

const HEADERS = {
  'Content-Security-Policy': [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    // The browser itself then refuses to make markup of any string.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join('; '),
  'X-Frame-Options': 'DENY',
  'Referrer-Policy': 'no-referrer',
  'Cross-Origin-Resource-Policy': 'same-origin',
};

/** The page's files. They are the same on every node and hold nothing of the cluster, so they need no token. */
export function pageRoutes(): Router {
  return Router().use(async ({ method, path }, response, next) => {
    const name = method === 'GET' || method === 'HEAD' ? FILES.get(path) : undefined;
    if (name === undefined) return next();
    const bytes = await readFile(new URL(name, PAGE));
    response.set(HEADERS).type(name).send(bytes);
  });
}

const gridQuery = pageQuery.extend({
  name: z
    .string()
    .max(LIMITS.nameBytes)
    .default('')
    .describe('Only deployments whose name holds this, in either case'),
});

export function gridRoutes(parts: GridParts, withToken: RequestHandler): Router {
  const grid = new GridView(parts);
  return api(withToken)
    .add(
      {
        id: 'getGrid',
        method: 'get',
        path: '/grid',
        summary: 'The state of each deployment on each node',
        query: gridQuery,
        responses: { 200: gridAnswer },
      },
      ({ query }) => grid.answer(query),
    )
    .add(
      {
        id: 'checkToken',
        method: 'get',
        path: '/access',
        summary: 'Whether the token is right',
        token: true,
        responses: { 200: z.object({ ok: z.literal(true) }) },
      },
      () => ({ ok: true as const }),
    );
}
