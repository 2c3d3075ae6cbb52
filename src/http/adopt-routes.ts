import type { RequestHandler, Router } from 'express';
import { z } from 'zod';
import { adopt, type AdoptParts } from '../deploy/adopt.js';
import { nodeName } from '../cluster/schemas.js';
import { LIMITS } from '../base/limits.js';
import { DURATION_FORMS, parseDuration } from '../base/units.js';
import { api } from './api.js';

export interface AdoptRouteParts extends AdoptParts {
  readonly signal: AbortSignal;
}

const timeout = z
  .string()
  .transform((text) => parseDuration(text) ?? -1)
  .refine((ms) => ms >= 0 && ms <= LIMITS.commitRequestMs, {
    error: `must be ${DURATION_FORMS}, up to an hour`,
  });

const names = z.array(z.string());

export function adoptRoutes(parts: AdoptRouteParts, withToken: RequestHandler): Router {
  return api(withToken).add(
    {
      id: 'adopt',
      method: 'post',
      path: '/adopt',
      summary: "Give the history of this node's side up for a foreign one",
      description: 'It answers once every node of this side that is within reach holds the other content.',
      token: true,
      body: z.strictObject({
        node: nodeName.optional().describe('A node of the history to take; needed if there are several'),
        timeout: timeout.optional().describe('How long to wait; 60s by default'),
      }),
      bodyInQuery: true,
      responses: {
        200: z.object({
          from: names.describe('The nodes whose history was taken'),
          adopted: names.describe('The nodes that have taken it'),
          unreachable: names.describe('Those that are of this side take it when they return'),
        }),
      },
      errors: {
        409: 'No foreign history is within reach, several are and none is named, or both sides adopted at once',
        503: 'The adoption stands, but a node has yet to take the other history',
      },
    },
    ({ body }) =>
      adopt(parts, { named: body.node, timeoutMs: body.timeout ?? LIMITS.requestMs, signal: parts.signal }),
  );
}
