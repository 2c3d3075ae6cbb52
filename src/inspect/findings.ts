import { z } from 'zod';
import * as is from '../cluster/schemas.js';
import type { Pace } from '../base/pace.js';

const copy = z.object({
  node: is.nodeName,
  place: z.enum(['directory', 'store', 'records', 'lower-store']),
  /** The name of a lower store. */
  store: z.string().optional(),
  /** Null where no item is concerned. */
  path: z.string().nullable(),
});
export type Copy = z.infer<typeof copy>;

const difference = copy.extend({
  type: z.literal('difference'),
  kind: z.enum(['corrupt', 'missing', 'unreadable', 'differs', 'behind']),
  message: z.string(),
});
export type DifferenceKind = z.infer<typeof difference>['kind'];

export const finding = z.discriminatedUnion('type', [
  difference,
  /** With `repair`, one follows for each difference. `kept` is the id of the bad bytes on that node. */
  copy.extend({
    type: z.literal('repair'),
    mended: z.boolean(),
    message: z.string(),
    kept: z.string().optional(),
  }),
  /** A change under way, which is no difference. */
  z.object({ type: z.literal('changing'), node: is.nodeName, path: z.string(), message: z.string() }),
  /** Something could not be checked. */
  z.object({ type: z.literal('incomplete'), node: is.nodeName, message: z.string() }),
]);
export type Finding = z.infer<typeof finding>;

/** The live files and the stored bytes that have been read. */
export const tally = z.object({ files: is.count, bytes: is.count, storedBytes: is.count });
export type Tally = z.infer<typeof tally>;

export interface Summary extends Tally {
  readonly type: 'summary';
  /** Those that were checked to the end. */
  readonly nodes: readonly string[];
  readonly differences: number;
  readonly mended: number;
  readonly complete: boolean;
  /** Complete, and with no difference left. */
  readonly ok: boolean;
}

/** One line of the answer to `POST /verify`. The summary is the last. */
export type VerifyEvent = Finding | ({ readonly type: 'progress' } & Tally) | Summary;

export interface Outcome {
  readonly mended: boolean;
  readonly message: string;
  readonly kept?: string;
}

/** Tries to mend differences of one sort, and says how each has fared, in order. */
export type Mender<Fault> = (faults: readonly Fault[]) => Promise<Outcome[]>;

/** One node's part in a verify, as its checks see it. */
export interface Checking {
  /** It is a repair, and has room for another fault. */
  readonly mayMend: boolean;
  /** This node's records are those of the others, so they may be what something is mended from. */
  readonly recordsAgree: boolean;
  /** No other node's were compared with them, so they may be the copy that is wrong. */
  readonly alone: boolean;
  readonly signal: AbortSignal;
  readonly pace: Pace;
  readonly tally: Tally;
  /** Each of these waits while the reader is behind. `mend` is the same function for faults that are mended together. */
  differs<Fault>(
    what: Omit<Copy, 'node'> & { kind: DifferenceKind; message: string },
    cure: { mend: Mender<Fault>; fault: Fault } | string,
  ): Promise<void>;
  changing(path: string, message: string): Promise<void>;
  incomplete(message: string): Promise<void>;
}

export const NO_GOOD_COPY = 'no node or store within reach has a good copy; deploy it again';

/** Null if this node's records may be mended from. `disputed`: its own directory was written by others. */
export function whyNotFromRecords({ recordsAgree, alone }: Checking, disputed: boolean): string | null {
  if (!recordsAgree) return "the nodes' records must be known to agree first";
  return alone && disputed
    ? "no other node bears this node's record out; start one, or deploy it again"
    : null;
}

export const short = (hash: string | undefined): string => hash?.slice(0, 12) ?? '';

/** 52 bits of a hash: a set of numbers needs little memory. */
export const keyOf = (hash: string): number => parseInt(hash.slice(0, 13), 16);
