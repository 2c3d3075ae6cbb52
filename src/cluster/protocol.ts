import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import { rolloutTerms } from './release-schemas.js';
import * as is from './schemas.js';

export const PROTOCOL_VERSION = 2;

/** Every release must be able to read this much of a hello, in order to refuse it clearly. */
export const greeting = z.object({
  type: z.literal('hello'),
  protocol: z.int(),
  cluster: z.string().max(200),
});

export const messageHead = z.discriminatedUnion('type', [
  greeting.extend({ identity: is.identity, uptimeMs: z.number(), wallMs: is.time, linkId: is.term }),
  /** In place of a hello, from one who is no member. */
  z.object({ type: z.literal('visit'), protocol: z.int() }),
  z.object({
    type: z.literal('refusal'),
    code: z.enum(['duplicate', 'name-in-use', 'mismatch']),
    reason: z.string().max(2000),
  }),
  z.object({ type: z.literal('announcement'), announcement: is.announcement }),
  z.object({ type: z.literal('roster'), entries: z.array(is.rosterEntry).max(LIMITS.rosterEntries) }),
  // `echoMs` is the receiver's own last `sentMs`, plus the time that the sender held it.
  z.object({
    type: z.literal('heartbeat'),
    sentMs: z.number(),
    wallMs: is.time,
    echoMs: z.number().nullable(),
    /** The sender is listening for heartbeats on this link. */
    asks: z.boolean(),
  }),
  z.object({ type: z.literal('request'), id: z.int(), name: z.string().max(100), body: z.unknown() }),
  z.object({ type: z.literal('response'), id: z.int(), body: z.unknown() }),
  z.object({ type: z.literal('failure'), id: z.int(), code: z.string(), message: z.string() }),
]);
export type MessageHead = z.infer<typeof messageHead>;

export interface Shape<Body, Row> {
  readonly body: z.ZodType<Body>;
  readonly row: z.ZodType<Row>;
}

export interface Payload<Body, Row> {
  readonly body: Body;
  readonly rows?: readonly Row[];
  readonly bytes?: Buffer;
}

export interface Procedure<Body, Row, ReplyBody, ReplyRow> {
  readonly name: string;
  readonly request: Shape<Body, Row>;
  readonly reply: Shape<ReplyBody, ReplyRow>;
  readonly timeoutMs: number;
}

export function shape<Body, Row = never>(
  body: z.ZodType<Body>,
  row: z.ZodType<Row> = z.never(),
): Shape<Body, Row> {
  return { body, row };
}

export function procedure<Body, Row, ReplyBody, ReplyRow>(
  name: string,
  request: Shape<Body, Row>,
  reply: Shape<ReplyBody, ReplyRow>,
  timeoutMs: number = LIMITS.requestMs,
): Procedure<Body, Row, ReplyBody, ReplyRow> {
  return { name, request, reply, timeoutMs };
}

export const nothing = shape(z.null());

/** What came after `since`. The rows of all steps follow each other; a bare path drops a record. */
export const STEPS = procedure(
  'steps',
  shape(z.object({ since: is.version.nullable(), founding: is.version.nullable() })),
  shape(
    z.union([
      z.enum(['diverged', 'compare']),
      z.array(z.object({ revision: is.revision, rowCount: is.count })),
    ]),
    is.changeRow,
  ),
);

const standing = z.object({
  head: is.revision.nullable(),
  seen: is.seen,
  /** The newest of those that the caller has not seen, as far as they fit one frame. */
  revisions: z.array(is.revision),
  /** `HISTORY` would give more of them. */
  moreRevisions: z.boolean().optional(),
});
export type Standing = z.infer<typeof standing>;

/** In a reply that has a page of a listing: what to ask `NEXT_PAGE` for. Null after the last. */
const more = z.string().max(100).nullable();

export const NEXT_PAGE = procedure('next-page', shape(z.string().max(100)), shape(more, is.itemRow));

/** All records, as a listing. Earlier releases know only `COMPARE`. */
export const RECORDS = procedure('records', nothing, shape(standing.extend({ more }), is.itemRow));

/** The records of every segment whose digest differs from the caller's; with no digests, all records. */
export const COMPARE = procedure(
  'compare',
  shape(z.object({ digests: z.array(z.string().max(16)).max(4096), seen: is.seen })),
  shape(standing.extend({ segments: z.array(is.count) }), is.itemRow),
  LIMITS.transferRequestMs,
);

/** The revisions that are `within` a history and not in the caller's `seen`, newest first. */
export const HISTORY = procedure(
  'history',
  shape(z.object({ seen: is.seen, within: is.seen })),
  shape(z.null(), is.revision),
  LIMITS.transferRequestMs,
);

/**
 * The rollouts that are open at `head`. The rows are their rollback records, one after the other, but none
 * for those that the caller has.
 */
export const ROLLOUTS = procedure(
  'rollouts',
  shape(z.object({ head: is.version, have: z.array(rolloutTerms).readonly() })),
  shape(
    z.union([
      z.literal('moved'),
      z.array(z.object({ terms: rolloutTerms, revision: is.revision.optional(), rowCount: is.count })),
    ]),
    is.changeRow,
  ),
);

const maybeItem = is.itemRow.nullable();

/** A node's edits. A row is: path, its item, whether it edited it, whether the record is news to its disk, its item before. */
export const OFFER = procedure(
  'offer',
  shape(
    z.object({
      version: is.version,
      head: is.version.nullable(),
      occasion: z.enum(['join', 'live']),
      withoutRecords: z.boolean(),
    }),
    z.tuple([is.path, maybeItem, z.boolean(), z.boolean(), maybeItem]),
  ),
  shape(
    z.union([
      z.literal('behind'),
      z.object({ later: z.array(is.deployment).readonly() }),
      z.object({ head: is.version.nullable() }),
    ]),
    z.tuple([is.path, z.string()]),
  ),
  LIMITS.commitRequestMs,
);

/**
 * An offer to a master that has no records yet. Its rows have only the top directory of its largest deployments, and
 * `OFFERED` lists the rest. `plain`: it has to come as an `OFFER`, which is all that earlier releases know.
 */
export const FOUND = procedure(
  'found',
  OFFER.request,
  shape(z.union([z.enum(['behind', 'plain']), z.object({ head: is.version.nullable() })])),
  LIMITS.siteExchangeMs,
);

export const OFFERED = procedure('offered', shape(is.version), shape(more, is.itemRow));

/**
 * Asks the master to take in the caller's history, which was founded at `foundedAt` by the caller's
 * own clock. `refounded`: the caller must give that history up.
 */
export const MEET = procedure(
  'meet',
  shape(z.object({ immutableSince: is.time.nullable(), foundedAt: is.time })),
  shape(z.enum(['covered', 'refounded'])),
  LIMITS.commitRequestMs,
);

export const FOLLOWS = procedure('follows', nothing, shape(is.nodeName.nullable()));

/** Approves or rejects the node's held removals, and lists them. */
export const RULE_ON_HELD = procedure(
  'rule-on-held',
  shape(z.object({ approve: z.boolean() })),
  shape(z.null(), is.path),
);

/**
 * Stored objects, named by their hashes in the request's bytes. The reply has each one's length and
 * whether it is a list of parts; null for one that the node lacks.
 */
export const OBJECTS = procedure(
  'objects',
  shape(z.object({ verify: z.boolean(), compress: z.boolean(), wait: z.boolean() })),
  shape(z.object({ objects: z.array(z.tuple([is.count, z.boolean()]).nullable()), deflated: z.boolean() })),
  LIMITS.transferRequestMs,
);
