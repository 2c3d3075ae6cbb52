import { z } from 'zod';
import { health } from '../cluster/release-schemas.js';
import { count, nodeState, siteStatus, storeStatus } from '../cluster/schemas.js';
import { lastChange, notice, queuedEntry, rolloutEntry, turnStep } from './release-schemas.js';
import { isoTime } from './shapes.js';

// Apart from status.ts, which the agent loads at its start.

const role = z.enum(['master', 'member', 'joining']);

const member = z
  .object({
    name: z.string(),
    role,
    state: z
      .enum([...nodeState.options, 'unreachable', 'foreign'])
      .describe('`foreign`: it has an unrelated history, and is no part of this cluster'),
    health: health.describe("Its app server's, now. `unchecked` also while the node is unreachable"),
    inService: z.boolean().describe('What its `/in-service` says'),
    step: turnStep.nullable().describe('Of the turn that it is taking, forwards or back'),
    maintenance: notice.nullable(),
    revision: count.nullable(),
    clockOffsetMs: z.number().nullable().describe("Its clock minus the answering node's"),
  })
  .meta({ id: 'Member' });

const site = siteStatus
  .omit({ queuedAt: true })
  .extend({ lagMs: z.number().describe('The age of the oldest change that it has not confirmed') })
  .meta({ id: 'Site' });

const problem = z
  .object({ node: z.string(), path: z.string().nullable(), code: z.string(), message: z.string() })
  .meta({ id: 'Problem' });

export const status = z
  .object({
    cluster: z.string(),
    node: z.string(),
    role,
    state: nodeState.describe('Of this node alone'),
    master: z.string().nullable(),
    revision: z
      .object({ id: z.string(), number: count, time: isoTime })
      .nullable()
      .describe('Null before the cluster is founded'),
    sharedHistory: z
      .boolean()
      .describe('Another node has held this history too, so it never gives way by itself'),
    rollout: z
      .object({ revision: count, admitted: z.array(z.string()), failed: z.array(z.string()) })
      .nullable()
      .describe('The oldest of `rollouts`'),
    rollouts: z.array(rolloutEntry).describe('All that run or wait, oldest first'),
    queued: z.array(queuedEntry).describe('The changes that wait for a rollout, a freeze or a store'),
    freeze: notice.nullable(),
    lastChange: lastChange.nullable(),
    runningHooks: z
      .array(z.object({ name: z.string(), pid: count }))
      .optional()
      .describe('The hooks that this node is waiting for; absent if there is none'),
    members: z.array(member),
    stores: z.array(storeStatus.meta({ id: 'Store' })).describe('As the master sees them'),
    site: z.string().nullable(),
    sites: z.array(site).describe('The other sites, as the master sees them'),
    unansweredPeers: z
      .array(z.string())
      .describe('While this node has met no other: the `peers` that have not answered'),
    openConflicts: count,
    content: z.object({ deployments: count, files: count, bytes: count, tombstones: count }),
    policy: z.object({ type: z.string(), developerMode: z.boolean() }),
    problems: z.array(problem).describe('Of all reachable nodes'),
  })
  .meta({ id: 'Status', description: 'The cluster, as this node sees it' });
