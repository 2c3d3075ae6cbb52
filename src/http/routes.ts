import type { EventEmitter } from 'node:events';
import { createReadStream } from 'node:fs';
import { pipeline } from 'node:stream/promises';
import express, { type ErrorRequestHandler, type Express, type Request, type Response } from 'express';
import { RULE_ON_HELD } from '../cluster/protocol.js';
import { messageOf } from '../repository/errors.js';
import { cursorOf, type DecisionLog } from '../repository/index/decision-log.js';
import { LIMITS } from '../repository/limits.js';
import type { Log } from '../repository/log.js';
import type { Kept } from '../repository/store/kept.js';
import { requireLoopbackHost, requireToken } from './access.js';
import { conflictRoutes, type ConflictRouteParts } from './conflict-routes.js';
import { deployRoutes, type DeployRouteParts } from './deploy-routes.js';
import { EventStreams, MOST_STREAMS, type AgentEvents } from './events.js';
import { historyRoutes, type HistoryRouteParts } from './history-routes.js';
import { asHttpError, HttpError } from './http-error.js';
import { inspectRoutes, type InspectRouteParts } from './inspect-routes.js';
import { gridRoutes, pageRoutes, type GridRouteParts } from './page-routes.js';
import { checked } from './input.js';
import { pageOf, pageQuery } from './page.js';
import { statusOf, type StatusParts } from './status.js';

export interface RouteParts
  extends
    StatusParts,
    DeployRouteParts,
    HistoryRouteParts,
    ConflictRouteParts,
    InspectRouteParts,
    GridRouteParts {
  readonly token: Parameters<typeof requireToken>[0];
  /** The port is bound to loopback. */
  readonly loopback: boolean;
  readonly decisions: DecisionLog;
  readonly kept: Kept;
  readonly events: EventEmitter<AgentEvents>;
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
  const { peers, roster, decisions, kept, member, log } = parts;
  const app = express().disable('x-powered-by').disable('etag');
  const withToken = requireToken(parts.token);

  app.use((_request, response, next) => {
    response.set({ 'Cache-Control': 'no-store', 'X-Content-Type-Options': 'nosniff' });
    next();
  });
  if (parts.loopback) app.use(requireLoopbackHost);
  app.get('/healthz', (_request, response) => void response.json({ ok: true }));
  app.get('/readyz', (_request, response) => {
    if (!peers.announcement.ready)
      throw new HttpError(503, 'not-ready', 'this node has not caught up since it started');
    response.json({ ok: true });
  });
  app.use(pageRoutes());
  if (!parts.loopback) app.use(withToken);

  app.get('/status', (_request, response) => void response.json(statusOf(parts)));

  app.get('/decisions', (request, response) => {
    const { entries, next } = pageOf(
      checked(pageQuery, request.query),
      (cursor) => decisions.newestFirst(cursor),
      cursorOf,
    );
    const listed = entries.map(({ time, node, occasion, kind, path, accepted, reason }) => ({
      time: new Date(time).toISOString(),
      node,
      occasion,
      kind,
      path,
      accepted,
      reason,
    }));
    response.json({ decisions: listed, next });
  });

  app.get('/kept', (request, response) => {
    const { entries, next } = pageOf(
      checked(pageQuery, request.query),
      (cursor) => kept.newestFirst(cursor),
      (entry) => entry.id,
    );
    response.json({ kept: entries, next });
  });

  app.get('/kept/:id', withToken, async (request, response) => {
    const entry = kept.get(String(request.params.id));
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
  });

  app.use(
    historyRoutes(parts, withToken),
    deployRoutes(parts, withToken),
    conflictRoutes(parts, withToken),
    inspectRoutes(parts, withToken),
    gridRoutes(parts),
  );

  const streams = new EventStreams(parts.events);
  app.get('/events', (_request, response) => {
    if (streams.full) throw new HttpError(503, 'busy', `${MOST_STREAMS} event streams are open on this node`);
    streams.add(response);
  });

  for (const approve of [true, false]) {
    app.post(approve ? '/approve' : '/reject', withToken, async (_request, response) => {
      const others = peers.all().map(async ({ identity, connection }) => ({
        node: identity.name,
        deployments: (await connection.request(RULE_ON_HELD, { body: { approve } })).rows,
      }));
      const own = { node: peers.identity.name, deployments: member.ruleOnHeld(approve) };
      const held = [own, ...(await Promise.all(others))].filter(({ deployments }) => deployments.length > 0);
      if (held.length === 0)
        throw new HttpError(409, 'nothing-held', 'no node within reach is holding removals');
      response.json({ [approve ? 'approved' : 'rejected']: held });
    });
  }

  app.delete('/members/:name', withToken, (request, response) => {
    const name = String(request.params.name);
    if (name === peers.identity.name || peers.get(name))
      throw new HttpError(409, 'still-running', `${name} is running; stop its agent first`);
    if (!roster.retire(name))
      throw new HttpError(404, 'not-found', `the cluster has no member named ${name}`);
    response.json({ retired: name });
  });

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
