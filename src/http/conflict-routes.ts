import { Router, type RequestHandler } from 'express';

export type ConflictRouteParts = object;

export function conflictRoutes(_parts: ConflictRouteParts, _withToken: RequestHandler): Router {
  return Router();
}
