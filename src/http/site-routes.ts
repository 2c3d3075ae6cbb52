import type { RequestHandler, Router } from 'express';
import { z } from 'zod';
import { count, siteStatus } from '../cluster/schemas.js';
import { SITE_ACTIONS, type SiteAction } from '../sites/protocol.js';
import type { Sites } from '../sites/sites.js';
import { api, type Sent } from './api.js';
import { HttpError } from './http-error.js';
import { statusOf, withLag, type StatusParts } from './status.js';

export interface SiteRouteParts extends StatusParts {
  readonly sites?: Sites;
}

const siteList = z
  .object({
    site: z.string().nullable().describe('The name of this one'),
    sites: z.array(siteStatus.omit({ queuedAt: true }).extend({ lagMs: count })),
  })
  .meta({ id: 'Sites' });
export type SiteList = Sent<typeof siteList>;

const SUMMARIES: Record<SiteAction, string> = {
  offline: 'Stop sending to a site; its changes are queued',
  online: 'Send to a site again',
  push: 'Bring a site online, and send it the full state',
  reset: "Set a site's counters to zero",
  forget: 'Stop listing a site that used to send to this one',
};

const anyRemote = z.strictObject({
  name: z.string().max(200).optional().describe('By default, every remote'),
});
const oneSite = z.strictObject({ name: z.string().max(200) });

export function siteRoutes(parts: SiteRouteParts, withToken: RequestHandler): Router {
  const routes = api(withToken);
  routes.add(
    {
      id: 'listSites',
      method: 'get',
      path: '/sites',
      summary: 'The other sites, as the master sees them',
      responses: { 200: siteList },
    },
    () => {
      const { site, sites } = statusOf(parts);
      return { site, sites };
    },
  );
  for (const action of SITE_ACTIONS) {
    routes.add(
      {
        id: `${action}Site`,
        method: 'post',
        path: `/sites/${action}`,
        summary: SUMMARIES[action],
        token: true,
        body: action === 'forget' ? oneSite : anyRemote,
        bodyInQuery: true,
        responses: { 200: siteList },
        errors: { 404: 'No such site', 503: 'No master' },
      },
      async ({ body }) => {
        if (!parts.sites) throw new HttpError(404, 'not-found', 'this cluster has no site in its config');
        const managed = await parts.sites.manage(action, body.name ?? null);
        const now = parts.time.now();
        return {
          site: parts.peers.identity.site,
          sites: managed.map((site) => withLag(site, now)),
        };
      },
    );
  }
  return routes;
}
