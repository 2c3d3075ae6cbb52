import { setTimeout as sleep } from 'node:timers/promises';
import type { Response } from 'express';
import { z } from 'zod';
import { count } from '../cluster/schemas.js';
import type { Receipt } from '../deploy/orders.js';
import { describeFailure, isFinal } from '../release/outcome.js';
import type { Past } from '../deploy/past.js';
import { reportOn, type ReportParts } from '../release/report.js';
import { LIMITS } from '../base/limits.js';
import { hasSeen } from '../repository/version.js';
import { HttpError } from './http-error.js';
import { yesOrNo } from './input.js';
import { evidence, turnStep, waitingFor } from './release-schemas.js';
import { errorBody, type Sent } from './shapes.js';

export interface AnswerParts extends ReportParts {
  readonly past: Past;
  readonly signal: AbortSignal;
}

/** The answer to a write. With `changed` false the cluster held that content already, and `revision` is its head. */
export type Answer = Sent<typeof answer>;

const POLL_MS = 50;

/** What every route that changes content takes. */
export const writeOptions = z.strictObject({
  message: z.string().max(LIMITS.reasonChars).optional().describe("The revision's message"),
  wait: yesOrNo.default(true).describe('False: answer as soon as the revision is made'),
  check: yesOrNo.default(true).describe('False: all nodes at once, with no health check and no rollback'),
  ignoreFreeze: yesOrNo.default(false).describe('Make the change although the cluster is frozen'),
});

export const report = z
  .object({
    revision: z.object({ id: z.string(), number: count, message: z.string() }),
    state: z
      .enum(['rolling-out', 'rolling-back', 'healthy', 'incomplete', 'rolled-back'])
      .describe('The first two will change. `incomplete`: it stands, but some node is not healthy on it'),
    reason: z.string().nullable(),
    waitingFor,
    serving: count.nullable().describe('After a rollback, the revision whose content the nodes have again'),
    evidence,
    nodes: z.array(
      z.object({
        name: z.string(),
        state: z
          .enum([
            'fetching',
            'waiting',
            'applying',
            'checking',
            'healthy',
            'failed',
            'stuck',
            'rolled-back',
            'unreachable',
            'unchecked',
            'unhealthy',
            'maintenance',
          ])
          .describe(
            '`unhealthy`: its server fails, and not because of the revision. In a cluster with no checks, `healthy` stands for `unchecked`',
          ),
        step: turnStep.nullable().describe('While it takes a turn'),
        checked: z.boolean().describe('Its own check has passed on what it holds now'),
        reason: z.string().nullable(),
        whyUnchecked: z
          .string()
          .optional()
          .describe('Its server could not tell whether it took this content. It says what to configure'),
      }),
    ),
  })
  .meta({ id: 'Report', description: 'How a revision stands on every node' });

const answer = report
  .extend({
    revision: report.shape.revision.nullable(),
    changed: z.boolean().describe('False if the cluster had this content; `revision` is then its latest'),
  })
  .meta({ id: 'Answer', description: 'The report on the revision that a request made' });

/** Spread this into the declaration of a route that ends in `sendAnswer`. */
export const ANSWERS_WITH_REPORT = {
  token: true,
  responses: {
    200: answer.describe('It stands, and every reachable node has it'),
    202: answer.describe('The revision is made: with `wait=false`, or as a canary that now waits'),
    409: answer
      .extend(errorBody.shape)
      .meta({ id: 'FailedAnswer', description: 'It was rolled back, or stands and is incomplete' }),
  },
  errors: {
    403: 'The cluster is immutable',
    404: 'No such deployment or revision',
    409: 'It clashes with what the cluster holds, and nothing changed',
    413: 'A limit was passed',
    423: 'The cluster is frozen',
    503: 'No master or no majority, no node that can check it, or busy',
    504: 'The revision is made, and still rolling out',
    507: 'A disk is full, or has failed a write',
  },
} as const;

interface Asked {
  readonly wait: boolean;
  /** Those to report on if nothing changed; null for all. */
  readonly deployments: readonly string[] | null;
  /** A canary that waits is no answer. */
  readonly toTheEnd?: boolean;
}

/** The final report, or the latest if the client does not wait or has left. Nothing is sent. */
export async function awaitAnswer(
  parts: AnswerParts,
  response: Response,
  { revision: made, changed }: Receipt,
  { wait, deployments, toTheEnd = false }: Asked,
): Promise<Answer> {
  const deadlineMs = performance.now() + LIMITS.commitRequestMs;
  let latest: Answer = {
    revision: null,
    changed,
    state: 'healthy',
    reason: null,
    waitingFor: null,
    serving: null,
    evidence: { passed: [], failed: [], unchecked: [] },
    nodes: [],
  };
  if (!made) return latest;
  latest = { ...latest, revision: made, state: 'rolling-out' };
  for (let delayMs = 0; !response.destroyed; delayMs = POLL_MS) {
    await sleep(delayMs, undefined, { signal: parts.signal });
    // This node may not have recorded the revision yet.
    const revision = hasSeen(parts.replica.seen, made.id) && parts.past.find(made.id);
    if (revision)
      latest = { ...(await reportOn(parts, revision, changed ? undefined : deployments)), changed };
    if (!wait || isFinal(latest) || (latest.waitingFor === 'promote' && !toTheEnd)) break;
    if (performance.now() > deadlineMs)
      throw new HttpError(504, 'timeout', `revision ${made.number} is still rolling out`);
  }
  return latest;
}

export function sendAnswer(response: Response, given: Answer, wait: boolean): void {
  if (given.state === 'healthy') response.json(given);
  else if (!wait || !isFinal(given)) response.status(202).json(given);
  else response.status(409).json({ error: { code: given.state, message: describeFailure(given) }, ...given });
}
