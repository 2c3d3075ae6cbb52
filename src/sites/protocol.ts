import { z } from 'zod';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { LIMITS } from '../base/limits.js';

/** What a site has that the other has not confirmed. Its items are the rows. */
const batch = z.object({
  /** All that the rows bring the receiver up to. */
  knowledge: is.knowledge,
  /** What the receiver was taken to have already. */
  assumed: is.knowledge,
  forgotten: is.seen,
  /** The deployments whose every live item is among the rows. */
  whole: z.union([z.literal('all'), z.array(is.deployment)]),
  /** An operator asked for it, so what has failed its rollout is tried again. */
  push: z.boolean(),
  /** The sender has no records of what these match, and that is no removal. */
  ignore: z.array(z.string()),
  /** The sender's `sharedPaths`. What either site shares is data to both, so that they end a conflict alike. */
  shared: z.array(z.string()).optional(),
  /** Those that the rows settle. */
  conflicts: z.array(is.conflict),
});
export type Batch = z.infer<typeof batch>;

/** What two sites must agree on to end a conflict in the same way, as text to compare. */
export const describeSiteSettings = (mergePolicy: string, conflictScope: string): string =>
  `site.mergePolicy: ${mergePolicy}, policy.conflictScope: ${conflictScope}`;

const call = z.object({
  from: is.nodeName,
  to: is.nodeName,
  settings: z.string().max(1000),
  founding: is.founding.nullable(),
  /** The `state` of the last reply. */
  known: z.string().max(100).nullable(),
  /** Null only asks how the site stands. */
  batch: batch.nullable(),
});
export type Call = z.infer<typeof call>;

export const held = z.object({ deployment: is.deployment, reason: z.string() });
export type Held = z.infer<typeof held>;

const reply = z.object({
  /** Changes with the site's master and its head. */
  state: z.string().max(100),
  /** Null if the state is the `known` one. It holds only what has passed its rollout. */
  knowledge: is.knowledge.nullable(),
  held: z.array(held),
  /** Deployments that it must see whole. */
  wanted: z.array(is.deployment),
  /** `anew`: it lacks what was assumed, and has taken nothing. `now`: it has not taken all that it will. `later`: it could not, for a cause that may pass. */
  again: z.enum(['anew', 'now', 'later', 'no']),
});
export type Reply = z.infer<typeof reply>;

/** From one site's master to any node of another. */
export const EXCHANGE = procedure('site', shape(call, is.itemRow), shape(reply), LIMITS.siteExchangeMs);

/** The same, passed on to the master. Under the name `objects`, the caller passes requests for content back. */
export const PASSED_ON = procedure(
  'site-passed-on',
  shape(z.object({ call, objects: z.string().max(100) }), is.itemRow),
  shape(reply),
  LIMITS.siteExchangeMs,
);

export const SITE_ACTIONS = ['offline', 'online', 'push', 'reset', 'forget'] as const;
export type SiteAction = (typeof SITE_ACTIONS)[number];

/** An operator's order to the master, for one site or with null all. */
export const MANAGE = procedure(
  'site-manage',
  shape(z.object({ action: z.enum(SITE_ACTIONS), name: z.string().max(200).nullable() })),
  shape(z.array(is.siteStatus)),
);
