import { Router } from 'express';

export type GridRouteParts = object;

export function pageRoutes(): Router {
  return Router();
}

export function gridRoutes(_parts: GridRouteParts): Router {
  return Router();
}
