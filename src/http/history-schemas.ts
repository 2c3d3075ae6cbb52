import { z } from 'zod';
import { count, hash } from '../cluster/schemas.js';
import { CAUSES } from '../repository/index/revision.js';
import { evidence } from './release-schemas.js';
import { isoTime, itemType, type Sent } from './shapes.js';

export const revisionEntry = z
  .object({
    id: z.string(),
    number: count,
    time: isoTime,
    origin: z.string(),
    message: z.string(),
    parents: z.array(z.string()).describe('Their ids; a merge has two'),
    cause: z.enum(CAUSES),
    minor: z
      .enum(['data', 'bookkeeping'])
      .nullable()
      .describe(
        'Null for a release. `data`: it changed only shared paths. `bookkeeping`: besides those, only version-control metadata',
      ),
    deployments: z.array(z.string()).nullable().describe('Those that it changed; null if too many to name'),
    commit: z.string().nullable().describe('Of a revision from git'),
    state: z
      .enum(['healthy', 'rolling-out', 'rolled-back', 'superseded'])
      .describe(
        '`healthy`: it stands; `evidence` says who has checked it. `superseded`: a later change took its rollout over',
      ),
    evidence,
    reason: z.string().nullable().describe('Why it was rolled back'),
  })
  .meta({ id: 'Revision' });
export type RevisionEntry = Sent<typeof revisionEntry>;

const side = z
  .object({
    type: itemType,
    size: count.optional(),
    hash: hash.optional().describe("A file's SHA-256"),
    mode: count.optional(),
    linkTarget: z.string().optional(),
  })
  .meta({ id: 'ChangeSide' });

export const changeEntry = z
  .object({
    path: z.string(),
    change: z.enum(['added', 'changed', 'removed']),
    before: side.nullable(),
    after: side.nullable(),
  })
  .meta({ id: 'Change' });
export type ChangeEntry = Sent<typeof changeEntry>;

export const deploymentEntry = z
  .object({
    name: z.string(),
    type: itemType,
    files: count,
    bytes: count,
    time: isoTime.describe('Of its last change'),
    origin: z.string().describe('Of its last change'),
    expires: isoTime.nullable(),
  })
  .meta({ id: 'Deployment' });
export type DeploymentEntry = Sent<typeof deploymentEntry>;
