import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import { count, deployment, nodeName, reason, version } from './value-schemas.js';

// What nodes tell each other about releases. src/release/ gives it meaning.

/** `unhealthy`: it failed, but had been failing before its turn, so that says nothing against the revision. */
export const outcome = z.enum(['passed', 'failed', 'unchecked', 'unhealthy']);
export type Outcome = z.infer<typeof outcome>;

const result = z.object({
  node: nodeName,
  outcome,
  reason: reason.nullable(),
  /** Its server cannot tell whether it took the revision. Then even a node whose checks `passed` counts as unchecked. */
  whyUnchecked: reason.optional(),
});
export type Result = z.infer<typeof result>;

/** How far a rollout has come. It only grows, so any two copies can be joined. */
export const progress = z
  .object({
    id: version,
    admitted: z.array(nodeName).readonly(),
    results: z.array(result).readonly(),
    promoted: z.boolean(),
    /** The reason. */
    aborted: reason.nullable(),
  })
  .readonly();
export type Progress = z.infer<typeof progress>;

export const rolloutTerms = z.object({ id: version, basis: version, canary: count.nullable() });

export const TURN_STEPS = [
  'queued',
  'prechecking',
  'staging',
  'staged',
  'draining',
  'switching',
  'checking',
  'restoring',
  'blocked',
  'done',
] as const;
export type TurnStep = (typeof TURN_STEPS)[number];

const turnId = z.string().max(100);

const turn = z.object({
  /** The rollout's revision, or for the other kinds a ticket. */
  id: turnId,
  /** `catch-up`: to content that stands. `rollback`: back from `revision`. */
  kind: z.enum(['rollout', 'catch-up', 'rollback']),
  revision: version,
  step: z.enum(TURN_STEPS),
  /** Its checks were failing before the turn. */
  sick: z.boolean(),
  reason: reason.nullable(),
});
export type AnnouncedTurn = z.infer<typeof turn>;

/** Leave to begin a turn, and with `go` to leave service for it. */
const grant = z.object({ node: nodeName, turn: turnId, go: z.boolean() });
export type Grant = z.infer<typeof grant>;

/** A rollout waits for `promote` or for a node that checks it; the way back from one, for a node that it has harmed, or that cannot return to service. */
const pause = z.object({ id: version, awaits: z.enum(['promote', 'checker', 'recovery']) });
export type Pause = z.infer<typeof pause>;

export const rolloutNews = z.object({
  open: z.array(rolloutTerms).readonly(),
  /** From a master, of all that are open. From the others, what their master has yet to hear. */
  progress: z.array(progress).readonly(),
  // The rest is a master's.
  grants: z.array(grant).readonly(),
  pauses: z.array(pause).readonly(),
  /** Those that have ended, and that some node still has open. */
  closed: z.array(version).readonly(),
});
export type RolloutNews = z.infer<typeof rolloutNews>;
export const NO_ROLLOUTS: RolloutNews = { open: [], progress: [], grants: [], pauses: [], closed: [] };

export const health = z.enum(['healthy', 'unhealthy', 'unchecked']);
export type Health = z.infer<typeof health>;

export const serviceNews = z.object({
  /** It is level with its master, and can take a turn. */
  available: z.boolean(),
  turns: z.array(turn).readonly(),
  /** It takes up a place in the budget. */
  out: z.boolean(),
  inService: z.boolean(),
  /** It is in maintenance, and has left service for that. */
  resting: z.boolean(),
  /** The hook that has failed, and is being tried again if it still matters. */
  fault: z.object({ hook: z.enum(['drain', 'restore']), reason }).nullable(),
  health,
  /** Every check that it has is failing. */
  down: z.boolean(),
  /** Its last way back from a revision. */
  returned: z.object({ revision: version, healthy: z.boolean() }).nullable(),
});
export type ServiceNews = z.infer<typeof serviceNews>;
export const NOT_IN_SERVICE: ServiceNews = {
  available: false,
  turns: [],
  out: false,
  inService: false,
  resting: false,
  fault: null,
  health: 'unchecked',
  down: false,
  returned: null,
};

/** What a node's health checks cover. */
export const checkPlan = z.object({
  /** The check for deployments that have none of their own. With `paths`, it is for changes to those only. */
  general: z.object({ paths: z.array(z.string()).readonly().nullable() }).nullable(),
  deployments: z
    .array(z.object({ name: deployment, paths: z.array(z.string()).readonly().nullable() }))
    .max(LIMITS.deploymentChecks)
    .readonly(),
});
export type CheckPlan = z.infer<typeof checkPlan>;
export const NO_CHECKS: CheckPlan = { general: null, deployments: [] };

export const queuedChange = z.object({
  id: z.string(),
  cause: z.string(),
  node: nodeName,
  deployments: z.array(deployment).readonly(),
  reason: z.string(),
});
export type QueuedChange = z.infer<typeof queuedChange>;
