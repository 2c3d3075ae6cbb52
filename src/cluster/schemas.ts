import { z } from 'zod';
import type { Conflict } from '../repository/index/conflict-log.js';
import type { KnowledgeData } from '../repository/index/knowledge.js';
import { CAUSES, type Revision } from '../repository/index/revision.js';
import type { ItemRow } from '../repository/item-row.js';
import { LIMITS } from '../base/limits.js';
import {
  checkPlan,
  NO_ROLLOUTS,
  NOT_IN_SERVICE,
  queuedChange,
  rolloutNews,
  serviceNews,
} from './release-schemas.js';
import { count, deployment, nodeName, path, term, time, version } from './value-schemas.js';

export * from './value-schemas.js';

// The shapes of records, as checked when they come from another agent.

/** An item's, which may be an echo. */
const ITEM_VERSION = /^(?:[0-9a-f]{1,32}-\d{1,12}(?:~(?:[0-9a-f]{1,32}-\d{1,12})?)?)?$/;
const itemVersion = z.string().regex(ITEM_VERSION);
/** A node, or `NODE@SITE`. */
const origin = z.string().regex(/^[\p{L}\p{N}][\p{L}\p{N}._@-]{0,256}$/u);
export const seen = z.record(z.string().regex(/^s?[0-9a-f]{1,32}$/), count);
export const hash = z.string().regex(/^[0-9a-f]{64}$/);

const common = [path, time, origin, itemVersion] as const;
const fileMode = count.max(0o1777);
const linkTarget = z
  .string()
  .min(1)
  .max(4096)
  .refine((target) => !target.includes('\0'));

const rowsByKind: Record<string, z.ZodType<ItemRow>> = {
  f: z.tuple([z.literal('f'), ...common, fileMode, hash, count, time]),
  d: z.tuple([z.literal('d'), ...common, count.max(0o7777)]),
  l: z.tuple([z.literal('l'), ...common, linkTarget]),
  x: z.tuple([z.literal('x'), ...common, z.boolean(), time]),
};

/** A union would try each shape in turn, and would not say which field is wrong. */
export const itemRow = z.custom<ItemRow>().check((context) => {
  const row: unknown = context.value;
  const kind: unknown = Array.isArray(row) && row[0];
  const schema = typeof kind === 'string' && Object.hasOwn(rowsByKind, kind) ? rowsByKind[kind] : undefined;
  const message = schema ? schema.safeParse(row).error?.issues[0]?.message : 'not an item';
  if (message) context.issues.push({ code: 'custom', message, input: row });
});

/** A bare path stands for no record. */
export const changeRow = z.union([itemRow, path]);

const landmark = z.object({ id: version, time });
export const founding = landmark.extend({ bySite: z.boolean().optional() });

const gaps = z.array(
  z.object({ deployment, seen, failed: z.object({ alone: z.boolean(), reason: z.string() }).optional() }),
);
export const knowledge: z.ZodType<KnowledgeData> = z.object({ seen, gaps });

export const revision: z.ZodType<Revision> = z.object({
  id: version,
  number: count,
  parents: z.array(version).max(2),
  time,
  origin: nodeName,
  message: z.string(),
  saw: seen,
  losers: z.array(z.object({ deployment: path, versions: z.array(itemVersion), reason: z.string() })),
  founding,
  lastMutable: landmark.nullable(),
  ignore: z.object({ patterns: z.array(z.string()), shared: z.array(z.string()).optional(), version }),
  cause: z.enum(CAUSES),
  minor: z.enum(['data', 'bookkeeping']).optional(),
  deployments: z.array(deployment).nullable(),
  gated: z.boolean(),
  nodes: z.array(nodeName).optional(),
  previous: version.nullable(),
  undoes: z.object({ id: version, reason: z.string(), sameAs: version.nullable() }).optional(),
  request: term.optional(),
  expiries: z.array(
    z.object({ deployment, at: time, idleMs: count.nullable(), latest: time.nullable(), version }),
  ),
  gaps,
  gapsIfUndone: gaps.optional(),
  git: z.object({ commit: z.string(), path: z.string() }).nullable(),
});

export const occasion = z.enum(['join', 'merge', 'live', 'site']);

export const decision = z.object({
  id: version,
  time: count,
  node: nodeName,
  occasion,
  kind: z.enum(['addition', 'update', 'removal', 'reincarnation']),
  path,
  accepted: z.boolean(),
  reason: z.string(),
});

export const conflict: z.ZodType<Conflict> = z.object({
  id: term,
  path,
  root: path,
  time,
  occasion,
  policy: z.string(),
  state: z.enum(['open', 'settled', 'resolved']),
  outcome: z.enum(['chosen', 'merged', 'removed']),
  versions: z.array(
    z.object({
      node: origin,
      time,
      won: z.boolean(),
      type: z.enum(['file', 'directory', 'symlink', 'removed']),
      size: count.optional(),
      hash: hash.optional(),
    }),
  ),
  revision: version,
  shared: z.boolean().optional(),
  lost: z.object({ path, files: count, nodes: z.array(origin) }).optional(),
  closedAt: time.optional(),
});

export const nodeState = z.enum(['in-sync', 'syncing', 'degraded']);
export type NodeState = z.infer<typeof nodeState>;

export const storeStatus = z.object({
  name: z.string(),
  type: z.string(),
  mode: z.string(),
  readOnly: z.boolean(),
  available: z.boolean(),
  revision: count.nullable(),
  /** In revisions. */
  lag: count,
});
export type StoreStatus = z.infer<typeof storeStatus>;

export const siteCounters = z.object({
  /** Updates from it that were old, or duplicates. */
  discards: count,
  conflicts: z.object({ localWon: count, remoteWon: count, merged: count }),
});

/** Another site, as this one's master sees it. */
export const siteStatus = siteCounters.extend({
  name: nodeName,
  /** `refused`: it answers, but is not the site or has not the merge settings that it should. `incoming`: it is no remote of ours, and only sends. */
  state: z.enum(['online', 'connecting', 'offline', 'unreachable', 'refused', 'incoming']),
  reason: z.string().nullable(),
  /** Items that it has not confirmed, and how many of them are tombstones. */
  queue: count,
  tombstones: count,
  /** When the oldest of them changed. */
  queuedAt: time.nullable(),
  /** Deployments that it does not take. */
  held: z.array(z.object({ deployment, reason: z.string() })),
  /** The last full state transfer that was asked for. Its `id` counts them. */
  push: z
    .object({
      id: count,
      state: z.enum(['waiting', 'running', 'done']),
      items: count,
      bytes: count,
      sentBytes: count,
    })
    .nullable(),
});
export type SiteStatus = z.infer<typeof siteStatus>;

/** An operator's word that the nodes of one history take another; each is named by its founding. A later one has a higher round. */
const adoption = z.object({ from: version, to: version, round: count });
export type Adoption = z.infer<typeof adoption>;
export const MOST_ADOPTIONS = 32;

export const lineage = z.object({
  history: z
    .object({
      founding: landmark,
      /** By the node's own clock. */
      foundedAt: time,
      /** More than one node has held it. */
      shared: z.boolean(),
    })
    .nullable(),
  adoptions: z.array(adoption).max(MOST_ADOPTIONS),
});
export type AnnouncedLineage = z.infer<typeof lineage>;

/** What a node says of itself, to every peer, whenever it changes. Each field has one writer. */
export const announcement = z.object({
  /** The master that it follows, or its own name. */
  master: nodeName.nullable(),
  /** A master's followers and itself. */
  groupSize: count,
  head: z
    .object({
      id: version,
      number: count,
      founding: version,
      lastMutable: landmark.nullable(),
    })
    .nullable(),
  /** Earlier releases announce none. */
  lineage: lineage.optional(),
  /** The revision number that it could switch to now. Null: do not wait for this node. */
  staged: count.nullable(),
  /** From a master: the highest revision number that may be switched to. */
  released: count,
  rollouts: rolloutNews,
  service: serviceNews,
  /** From a master. */
  queued: z.array(queuedChange),
  /** From a master: it may commit. */
  writable: z.boolean(),
  /** From a master: a store holds all changes back. */
  commitsPaused: z.boolean(),
  /** From a master. */
  stores: z.array(storeStatus),
  /** From a master. */
  sites: z.array(siteStatus),
  ready: z.boolean(),
  state: nodeState,
  tombstones: count,
  /** Each grows with what the node knows of a list that all nodes share. */
  decisionMark: count,
  conflictMark: count,
  siteMark: count,
  releaseMark: count,
  openConflicts: count,
  /** Cluster time minus its clock. */
  correctionMs: z.number(),
  problems: z
    .array(z.object({ code: z.string(), path: z.string().nullable(), message: z.string() }))
    .max(LIMITS.problemsPerNode),
});
export type Announcement = z.infer<typeof announcement>;

export const FIRST_ANNOUNCEMENT: Announcement = {
  master: null,
  groupSize: 1,
  head: null,
  staged: null,
  released: 0,
  rollouts: NO_ROLLOUTS,
  service: NOT_IN_SERVICE,
  queued: [],
  writable: false,
  commitsPaused: false,
  stores: [],
  sites: [],
  ready: false,
  state: 'syncing',
  tombstones: 0,
  decisionMark: 0,
  conflictMark: 0,
  siteMark: 0,
  releaseMark: 0,
  openConflicts: 0,
  correctionMs: 0,
  problems: [],
};

export const rosterEntry = z.object({
  name: nodeName,
  address: z.string().max(300),
  generation: count,
  /** Only for choosing whom to forget. */ since: time,
  retired: z.boolean(),
});
export type RosterEntry = z.infer<typeof rosterEntry>;

/** What does not change while a process runs. */
export const identity = z.object({
  name: nodeName,
  /** Belongs to the state directory. */
  nodeId: term,
  /** Belongs to the process. */
  instance: term,
  /** With an empty host if the node listens on every interface. */
  address: z.string().max(300),
  site: nodeName.nullable(),
  ignore: z.array(z.string()),
  sharedPaths: z.array(z.string()).optional(),
  immutable: z.boolean(),
  /** Its coordinator is etcd. */
  fenced: z.boolean(),
  /** The policy settings, as text to compare. */
  policy: z.string(),
  /** How long its hooks and health check may take for a revision; null if it has none. */
  gateMs: count.nullable(),
  checks: checkPlan,
});
export type Identity = z.infer<typeof identity>;
