import { z } from 'zod';
import { TURN_STEPS } from '../cluster/release-schemas.js';
import { count } from '../cluster/schemas.js';
import { isoTime } from './shapes.js';

const names = z.array(z.string());

export const turnStep = z.enum(TURN_STEPS);

export const evidence = z
  .object({
    passed: names.describe('Their own check, or their server, passed this very revision'),
    failed: names.describe('They were healthy before their turn, and a hook or a check failed in it'),
    unchecked: names.describe('They have no check for it, their server could not tell, or it had no rollout'),
    whyUnchecked: z
      .array(z.object({ nodes: names, reason: z.string() }))
      .optional()
      .describe('The nodes whose server could not tell whether it took the revision, and what to configure'),
  })
  .meta({ id: 'Evidence' });

export const waitingFor = z
  .enum(['promote', 'checker'])
  .nullable()
  .describe('`promote`: its canaries have passed. `checker`: no node that checks it can take a turn');

export const notice = z
  .object({
    by: z.string(),
    time: isoTime,
    message: z.string().nullable(),
    until: isoTime.nullable().describe('When it ends by itself'),
  })
  .meta({ id: 'Notice' });

export const rolloutEntry = z
  .object({
    revision: count,
    id: z.string(),
    origin: z.string(),
    message: z.string(),
    time: isoTime.nullable(),
    deployments: names.describe('The first 100'),
    canary: count.nullable().describe('Until it is promoted: the number of nodes to pass first'),
    waitingFor,
    admitted: names,
    failed: names,
    evidence,
    nodes: z.array(
      z.object({
        name: z.string(),
        step: z
          .enum([
            ...TURN_STEPS,
            'waiting',
            'passed',
            'failed',
            'unchecked',
            'unhealthy',
            'maintenance',
            'unreachable',
          ])
          .exclude(['done'])
          .describe('`unhealthy`: it failed, but was failing before its turn, so that does not count'),
        reason: z.string().nullable(),
      }),
    ),
  })
  .meta({ id: 'Rollout' });

export const queuedEntry = z
  .object({
    id: z.string().describe('For `abort`'),
    cause: z.string(),
    node: z.string(),
    deployments: names.describe('The first 20; none where it may change any'),
    reason: z.string(),
  })
  .meta({ id: 'QueuedChange' });

export const lastChange = z
  .object({
    state: z.enum(['healthy', 'rolling-out', 'rolled-back', 'superseded', 'rejected', 'waiting']),
    revision: count.nullable(),
    reason: z.string().nullable(),
  })
  .meta({ id: 'LastChange', description: 'What became of the latest edit or deploy made on this node' });
