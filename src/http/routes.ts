import express, {
  type ErrorRequestHandler,
  type Express,
  type Request,
  type Response,
  type Router,
} from 'express';
import { z } from 'zod';
import { messageOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { Log } from '../base/log.js';
import { requireLoopbackHost, requireToken } from './access.js';
import { adoptRoutes, type AdoptRouteParts } from './adopt-routes.js';
import { api, routesOf } from './api.js';
import { conflictRoutes, type ConflictRouteParts } from './conflict-routes.js';
import { deployRoutes, type DeployRouteParts } from './deploy-routes.js';
import type { GridParts } from './grid-view.js';
import { historyRoutes, type HistoryRouteParts } from './history-routes.js';
import { asHttpError, HttpError } from './http-error.js';
import { inspectRoutes, type InspectRouteParts } from './inspect-routes.js';
import { memberRoutes } from './member-routes.js';
import { healthRoutes, nodeRoutes, type NodeRouteParts } from './node-routes.js';
import { describeApi } from './openapi.js';
import { gridRoutes, pageRoutes } from './page-routes.js';
import { releaseRoutes, type ReleaseRouteParts } from './release-routes.js';
import { siteRoutes, type SiteRouteParts } from './site-routes.js';

export interface RouteParts
  extends
    NodeRouteParts,
    AdoptRouteParts,
    DeployRouteParts,
    ReleaseRouteParts,
    HistoryRouteParts,
    SiteRouteParts,
    ConflictRouteParts,
    InspectRouteParts,
    GridParts {
  readonly token: Parameters<typeof requireToken>[0];
  /** The port is bound to loopback. */
  readonly loopback: boolean;
  readonly log: Log;
}

/** A client that is still sending would lose the answer if we hung up at once, so we read on for a while. */
function refuse(request: Request, response: Response, { status, code, message }: HttpError): void {
  const body = Buffer.from(JSON.stringify({ error: { code, message } }));
  response.status(status).type('json').set('Content-Length', String(body.length)).write(body);
  if (request.complete) return void response.end();
  const timer = setTimeout(() => request.socket.destroy(), LIMITS.handshakeMs).unref();
  request.removeAllListeners('readable').resume();
  request.on('end', () => {
    clearTimeout(timer);
    response.end();
  });
}

export function createApp(parts: RouteParts): Express {
  const { loopback, log } = parts;
  const app = express().disable('x-powered-by').disable('etag');
  const withToken = requireToken(parts.token);

  let document: ReturnType<typeof describeApi> | undefined;
  const open = [healthRoutes(parts), pageRoutes()];
  const guarded: Router[] = [
    nodeRoutes(parts, withToken),
    historyRoutes(parts, withToken),
    deployRoutes(parts, withToken),
    releaseRoutes(parts, withToken),
    memberRoutes(parts, withToken),
    adoptRoutes(parts, withToken),
    siteRoutes(parts, withToken),
    conflictRoutes(parts, withToken),
    inspectRoutes(parts, withToken),
    gridRoutes(parts, withToken),
    api().add(
      {
        id: 'getOpenApi',
        method: 'get',
        path: '/openapi.json',
        summary: 'This document',
        responses: { 200: z.looseObject({ openapi: z.string() }) },
      },
      () =>
        (document ??= describeApi({
          open: open.flatMap(routesOf),
          guarded: guarded.flatMap(routesOf),
          loopback,
        })),
    ),
  ];

  app.use((_request, response, next) => {
    response.set({ 'Cache-Control': 'no-store', 'X-Content-Type-Options': 'nosniff' });
    next();
  });
  if (loopback) app.use(requireLoopbackHost);
  app.use(open);
  if (!loopback) app.use(withToken);
  app.use(guarded);
  app.use(() => {
    throw new HttpError(404, 'not-found', 'no such route');
  });
  const answerError: ErrorRequestHandler = (error: unknown, request, response, _next) => {
    if (response.headersSent) return void response.destroy();
    const known = asHttpError(error);
    if (!known) log.error({ reason: messageOf(error) }, 'an HTTP request failed');
    refuse(request, response, known ?? new HttpError(500, 'failed', messageOf(error)));
  };
  return app.use(answerError);
}
