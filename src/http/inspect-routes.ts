import { once } from 'node:events';
import type { RequestHandler, Response, Router } from 'express';
import { z } from 'zod';
import type { VerifyEvent } from '../inspect/findings.js';
import { located, type Located } from '../inspect/locate.js';
import { unscanned, type Unscanned } from '../inspect/unscanned.js';
import type { VerifyRequest } from '../inspect/verify.js';
import { LIMITS } from '../base/limits.js';
import { pathFault } from '../repository/path.js';
import { api } from './api.js';
import { yesOrNo } from './input.js';

export interface InspectRouteParts {
  readonly locate: (path: string) => Promise<Located>;
  readonly findUnscanned: () => Promise<Unscanned>;
  readonly verify: (request: VerifyRequest) => Promise<void>;
}

const NDJSON = 'application/x-ndjson';

const itemPath = z
  .string({ error: 'must be one path below the content directory' })
  .refine((path) => pathFault(path) === null, {
    error: ({ input }) =>
      `${pathFault(String(input)) ?? ''}; give one below the content directory, such as shop/index.html`,
  });

/** Writes events as lines, no faster than they are read. A reader that stalls is hung up on. */
function streamTo(response: Response): Pick<VerifyRequest, 'tell' | 'signal'> {
  const gone = new AbortController();
  const { signal } = gone;
  response.on('close', () => gone.abort());
  let draining: Promise<void> | undefined;
  const drain = async () => {
    const timer = setTimeout(() => response.destroy(), LIMITS.requestMs).unref();
    await once(response, 'drain', { signal }).catch(() => undefined);
    clearTimeout(timer);
    draining = undefined;
  };
  const tell = async (event: VerifyEvent) => {
    if (signal.aborted) return;
    if (!response.headersSent) response.type(NDJSON);
    if (!response.write(`${JSON.stringify(event)}\n`)) await (draining ??= drain());
  };
  return { tell, signal };
}

export function inspectRoutes(
  { locate, findUnscanned, verify }: InspectRouteParts,
  withToken: RequestHandler,
): Router {
  return api(withToken)
    .add(
      {
        id: 'locate',
        method: 'get',
        path: '/locate',
        summary: "Every node's record, live copy and stored copy of one item",
        query: z.strictObject({ path: itemPath }),
        responses: { 200: located },
      },
      ({ query }) => locate(query.path),
    )
    .add(
      {
        id: 'findUnscanned',
        method: 'get',
        path: '/unscanned',
        summary: 'Has every node look through its directory now, for changes that have not shipped',
        responses: { 200: unscanned },
      },
      () => findUnscanned(),
    )
    .add(
      {
        id: 'verify',
        method: 'post',
        path: '/verify',
        summary: 'Rehash the files and stores of all nodes, and with `repair` mend what differs',
        token: true,
        body: z.strictObject({ repair: yesOrNo.optional() }),
        bodyInQuery: true,
        responses: {
          200: {
            media: NDJSON,
            description:
              'A line for each event as it happens, of the `type` progress, difference, repair, changing or incomplete. The last is the summary, with `ok`.',
          },
        },
        errors: { 503: 'Another verify is running' },
      },
      async ({ body, response }) => {
        await verify({ repair: body.repair ?? false, ...streamTo(response) });
        response.end();
      },
    );
}
