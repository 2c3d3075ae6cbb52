import { z } from 'zod';
import { rolloutTerms } from '../cluster/release-schemas.js';
import * as is from '../cluster/schemas.js';
import { DeploysyncError } from '../base/errors.js';
import { STEP_CODEC, type StoredStep } from '../repository/index/history.js';
import type { Revision } from '../repository/index/revision.js';
import { parseJson } from '../base/parse-json.js';

// What a shared store holds is JSON, in the shapes of the wire, and is checked as a peer's message is.

export function decode<Value>(schema: z.ZodType<Value>, text: string): Value {
  const { data, error } = schema.safeParse(parseJson(text));
  if (error)
    throw new DeploysyncError(
      'store-damaged',
      `it holds a damaged record: ${error.issues[0]?.message ?? ''}`,
    );
  return data;
}

export const headRow = z.object({
  revision: is.revision,
  seen: is.seen,
  onTrial: z.boolean(),
  rollouts: z.array(rolloutTerms).readonly().optional(),
});
const stepRow = z.tuple([is.version, z.array(z.tuple([is.itemRow.nullable(), is.itemRow.nullable()]))]);

export const decodeRevision = (text: string): Revision => decode(is.revision, text);
export const encodeStep = (step: StoredStep): string => JSON.stringify(STEP_CODEC.encode(step));
export const decodeStep = (text: string): StoredStep => STEP_CODEC.decode(decode(stepRow, text));
