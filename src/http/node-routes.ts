import type { EventEmitter } from 'node:events';
import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import { whyNotReady } from '../cluster/membership/peers.js';
import type { RequestHandler, Router } from 'express';
import { z } from 'zod';
import { count, decision } from '../cluster/schemas.js';
import { cursorOf } from '../repository/index/decision-log.js';
import type { Kept } from '../repository/store/kept.js';
import { api } from './api.js';
import { EventStreams, MOST_STREAMS, type AgentEvents } from './events.js';
import { HttpError } from './http-error.js';
import type { MetricsParts } from './metrics.js';
import { nextCursor, pageOf, pageQuery } from './paging.js';
import { iso, isoTime, itemType } from './shapes.js';
import { status } from './status-schema.js';
import { statusOf, type StatusParts } from './status.js';

export interface NodeRouteParts extends MetricsParts {
  readonly kept: Kept;
  readonly events: EventEmitter<AgentEvents>;
}

const ok = z.object({ ok: z.literal(true) });

const decisionEntry = decision.omit({ id: true }).extend({ time: isoTime }).meta({ id: 'Decision' });

const keptEntry = z
  .object({
    id: z.string(),
    path: z.string(),
    time: isoTime,
    reason: z.string(),
    type: itemType,
    size: count.describe('Of the download'),
    mode: count.optional(),
    mtime: z.number().optional().describe('In milliseconds since 1970'),
  })
  .meta({ id: 'Kept' });

export function healthRoutes({ peers, releases }: StatusParts): Router {
  return api()
    .add(
      {
        id: 'checkHealth',
        method: 'get',
        path: '/healthz',
        summary: 'Whether the process works',
        responses: { 200: ok },
      },
      () => ({ ok: true }) as const,
    )
    .add(
      {
        id: 'checkReady',
        method: 'get',
        path: '/readyz',
        summary: 'Whether the node has caught up since it started, and has no damage to repair',
        responses: { 200: ok },
        errors: { 503: 'Not yet' },
      },
      () => {
        const reason = whyNotReady(peers.announcement);
        if (reason !== null) throw new HttpError(503, 'not-ready', reason);
        return { ok: true } as const;
      },
    )
    .add(
      {
        id: 'checkInService',
        method: 'get',
        path: '/in-service',
        summary: "Whether a load balancer should send traffic to this node's app server",
        responses: { 200: ok },
        errors: { 503: 'It is not ready, takes its turn in a release, is unhealthy or is in maintenance' },
      },
      () => {
        const reason = releases.turns.whyOutOfService;
        if (reason !== null) throw new HttpError(503, 'out-of-service', reason);
        return { ok: true } as const;
      },
    );
}

/** The routes that tell what this node sees, and what it has kept. */
export function nodeRoutes(parts: NodeRouteParts, withToken: RequestHandler): Router {
  const { decisions, kept } = parts;
  const streams = new EventStreams(parts.events);

  return api(withToken)
    .add(
      {
        id: 'getStatus',
        method: 'get',
        path: '/status',
        summary: 'The state of the cluster',
        responses: { 200: status },
      },
      () => statusOf(parts),
    )
    .add(
      {
        id: 'getMetrics',
        method: 'get',
        path: '/metrics',
        summary: "This node's metrics",
        responses: { 200: { media: 'text/plain', description: "In Prometheus's text format" } },
      },
      async ({ response }) => {
        const registry = (await import('./metrics.js')).measure(parts);
        const text = await registry.metrics();
        response.setHeader('Content-Type', registry.contentType).end(text);
      },
    )
    .add(
      {
        id: 'streamEvents',
        method: 'get',
        path: '/events',
        summary: 'What happens from now on',
        responses: {
          200: {
            media: 'text/event-stream',
            description: 'Server-sent events with JSON data, and no replay',
          },
        },
        errors: { 503: `${MOST_STREAMS} streams are open on this node` },
      },
      ({ response }) => {
        if (streams.full)
          throw new HttpError(503, 'busy', `${MOST_STREAMS} event streams are open on this node`);
        streams.add(response);
      },
    )
    .add(
      {
        id: 'listDecisions',
        method: 'get',
        path: '/decisions',
        summary: 'What the policy accepted and rejected, and why',
        query: pageQuery,
        responses: { 200: z.object({ decisions: z.array(decisionEntry), next: nextCursor }) },
      },
      ({ query }) => {
        const { entries, next } = pageOf(query, (cursor) => decisions.newestFirst(cursor), cursorOf);
        const listed = entries.map(({ time, node, occasion, kind, path, accepted, reason }) => ({
          time: iso(time),
          node,
          occasion,
          kind,
          path,
          accepted,
          reason,
        }));
        return { decisions: listed, next };
      },
    )
    .add(
      {
        id: 'listKept',
        method: 'get',
        path: '/kept',
        summary: 'The rejected and reverted content that this node keeps',
        query: pageQuery,
        responses: { 200: z.object({ kept: z.array(keptEntry), next: nextCursor }) },
      },
      ({ query }) => {
        const { entries, next } = pageOf(
          query,
          (cursor) => kept.newestFirst(cursor),
          ({ id }) => id,
        );
        return { kept: entries, next };
      },
    )
    .add(
      {
        id: 'downloadKept',
        method: 'get',
        path: '/kept/:id',
        summary: 'Download kept content',
        token: true,
        params: z.object({ id: z.string() }),
        responses: {
          200: {
            media: ['application/octet-stream', 'application/x-tar'],
            description: "A file's bytes; a directory or symlink as a tar",
            headers: {
              'Deploysync-Mode': "A file's permission bits, in decimal",
              'Deploysync-Mtime': "A file's mtime, in milliseconds since 1970",
            },
          },
        },
        errors: { 404: 'This node has kept nothing with that id' },
      },
      async ({ params, response }) => {
        const entry = kept.get(params.id);
        if (!entry)
          throw new HttpError(
            404,
            'not-found',
            'this node has kept nothing with that id; each node lists its own',
          );
        response
          .type(entry.type === 'file' ? 'application/octet-stream' : 'application/x-tar')
          .set({ 'Content-Length': String(entry.size), 'Content-Disposition': 'attachment' });
        if (entry.type === 'file')
          response.set({ 'Deploysync-Mode': String(entry.mode), 'Deploysync-Mtime': String(entry.mtime) });
        await pipeline(createReadStream(kept.fileOf(entry.id)), response);
      },
    );
}
