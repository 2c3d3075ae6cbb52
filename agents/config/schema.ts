import { z } from 'zod';
import { LIMITS } from '../../src/base/limits.js';
import {
  DEFAULT_REMOVAL_TRACKING_TIME,
  POLICY_FLAGS,
  type PolicyFlag,
} from '../../src/sync-policy/abstract-policy.js';
import {
  address,
  boolean,
  DAY_MS,
  duration,
  flag,
  integer,
  list,
  name,
  oneOf,
  patterns,
  section,
  size,
  text,
} from './fields.js';
import { gitSchema } from './git-schema.js';
import { coordinatorSchema, storesSchema } from './scale-schema.js';
import { healthCheckSchema, hooksSchema, rolloutSchema } from './server-schema.js';
import { siteSchema } from './site-schema.js';

const flags = Object.fromEntries(POLICY_FLAGS.map((key) => [key, flag])) as Record<PolicyFlag, typeof flag>;

const policySchema = z.strictObject(
  {
    type: text('default, immutable or the path of a module').default('default'),
    developerMode: boolean.default(false),
    ...flags,
    removalTrackingTime: duration('', 0, Number.MAX_SAFE_INTEGER).default(DEFAULT_REMOVAL_TRACKING_TIME),
    conflictScope: oneOf('deployment', 'file').default('deployment'),
    mergePolicy: text(
      'newest, preferred-always, preferred-non-null, remove-all, manual or the path of a module',
    ).default('newest'),
  },
  section,
);

const historySchema = z.strictObject(
  {
    revisions: integer(1, 10_000).default(100),
    maxBytes: size('a size such as 500MB or 10GB', 0).default(10e9),
    keptTime: duration(', from 1s', 1000, Number.MAX_SAFE_INTEGER).default(30 * DAY_MS),
  },
  section,
);

const httpsSchema = z.strictObject({ certFile: text('a path'), keyFile: text('a path') }, section);

export const configSchema = z.strictObject(
  {
    dir: text('the path of the content directory'),
    name: name.optional(),
    cluster: name.default('default'),
    stateDir: text('a path').optional(),
    listen: address(0).default('127.0.0.1:7420'),
    advertise: address(1).optional(),
    http: address(0).default('127.0.0.1:7421'),
    https: httpsSchema.optional(),
    peers: list(address(1), LIMITS.nodes).default([]),
    secretFile: text('a path').optional(),
    server: oneOf('tomcat', 'wildfly', 'jetty', 'nginx').optional(),
    serverLog: text('a path').optional(),
    owner: text('the name or number of a user').optional(),
    group: text('the name or number of a group').optional(),
    ignore: patterns.default([]),
    sharedPaths: patterns.default([]),
    localChanges: oneOf('publish', 'revert').default('publish'),
    apply: oneOf('swap', 'in-place').default('swap'),
    watcher: oneOf('auto', 'chokidar', 'polling').default('auto'),
    settleTime: duration(', from 10ms to 10m', 10, 600_000).default(100),
    rescanInterval: duration(', from 100ms to 7d', 100, 7 * DAY_MS).default(60_000),
    failureTimeout: duration(', from 200ms to 10m', 200, 600_000).default(3000),
    partitionHandling: oneOf('allow-writes', 'majority-only').default('allow-writes'),
    clusterSize: integer(1, LIMITS.nodes).optional(),
    bandwidthLimit: size('bytes a second, such as 20MB, from 100KB', 100_000).optional(),
    logLevel: oneOf('debug', 'info', 'warn', 'error', 'silent').default('info'),
    policy: policySchema.prefault({}),
    history: historySchema.prefault({}),
    hooks: hooksSchema.prefault({}),
    healthCheck: healthCheckSchema.optional(),
    rollout: rolloutSchema.prefault({}),
    git: gitSchema.optional(),
    coordinator: coordinatorSchema.prefault({}),
    stores: storesSchema.default([]),
    site: siteSchema.optional(),
  },
  section,
);

/** The sections whose keys can also be set by variables. */
export const SECTIONS = {
  https: httpsSchema,
  policy: policySchema,
  history: historySchema,
  hooks: hooksSchema,
  healthCheck: healthCheckSchema,
  rollout: rolloutSchema,
  git: gitSchema,
  coordinator: coordinatorSchema,
  site: siteSchema,
};

/** The keys of a config file. `secret` stands for `DEPLOYSYNC_SECRET`, and is not allowed in a file. */
export type AgentConfig = z.input<typeof configSchema> & { secret?: string };
