import { Router, type RequestHandler } from 'express';

export type InspectRouteParts = object;

export function inspectRoutes(_parts: InspectRouteParts, _withToken: RequestHandler): Router {
  return Router();
}
