import { serveRecords } from '../src/inspect/compare-records.js';
import { serveDryRuns, type HostParts } from '../src/inspect/dry-run/host.js';
import { Everyone } from '../src/inspect/everyone.js';
import { locate, serveLocate } from '../src/inspect/locate.js';
import { serveVerify } from '../src/inspect/node-verify.js';
import { findUnscanned, serveUnscanned } from '../src/inspect/unscanned.js';
import { verify, type VerifyRequest } from '../src/inspect/verify.js';
import type { Config } from './config/check-config.js';

/** Has a node answer for `locate`, `verify`, `wait` and the dry runs of others. */
export function plugInspection(parts: HostParts & { config: Config }) {
  const everyone = new Everyone(parts);
  serveLocate(parts, everyone);
  serveRecords(parts, everyone);
  serveVerify(parts, everyone);
  serveUnscanned(parts, everyone);
  serveDryRuns(parts);
  return {
    locate: (path: string) => locate(everyone, path),
    findUnscanned: () => findUnscanned(everyone),
    verify: (request: VerifyRequest) => verify(parts, everyone, request),
  };
}
