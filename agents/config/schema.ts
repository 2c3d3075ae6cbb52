import { z } from 'zod';
import { nodeName } from '../../src/cluster/schemas.js';
import { LIMITS } from '../../src/repository/limits.js';
import {
  DEFAULT_REMOVAL_TRACKING_TIME,
  POLICY_FLAGS,
  type PolicyFlag,
} from '../../src/sync-policy/abstract-policy.js';
import { DURATION_FORMS, parseDuration, parseSize } from './units.js';

// Files and variables give text, and programs give typed values. Every field takes both.

function field<Input extends string | number | boolean, Output>(
  expected: string,
  parse: (text: string) => Output | undefined,
) {
  return z.custom<Input>().transform((value: unknown, context): Output => {
    const scalar = typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
    const parsed = scalar ? parse(String(value).trim()) : undefined;
    if (parsed !== undefined) return parsed;
    const found = scalar
      ? JSON.stringify(String(value).slice(0, 80))
      : Array.isArray(value)
        ? 'a list'
        : 'a section';
    context.issues.push({
      code: 'custom',
      input: value,
      message: value === undefined ? `is required (${expected})` : `must be ${expected}, not ${found}`,
    });
    return z.NEVER;
  });
}

const within = (value: number | undefined, least: number, most: number) =>
  value !== undefined && value >= least && value <= most ? value : undefined;

const DAY_MS = 86_400_000;
const text = (expected: string) =>
  field<string, string>(expected, (value) => (value === '' || value.includes('\0') ? undefined : value));
const name = field<string, string>(
  'up to 128 letters, digits, ".", "_" and "-"',
  (value) => nodeName.safeParse(value).data,
);
const BOOLEANS = new Map([
  ...['true', 'yes', 'on', '1'].map((word) => [word, true] as const),
  ...['false', 'no', 'off', '0'].map((word) => [word, false] as const),
]);
const boolean = field<boolean | string, boolean>('true or false', (value) =>
  BOOLEANS.get(value.toLowerCase()),
);
const flag = field<boolean | string, boolean>('true, false or null', (value) =>
  BOOLEANS.get(value.toLowerCase()),
)
  .nullable()
  .default(null);

function duration(range: string, leastMs: number, mostMs: number) {
  return field<number | string, number>(`${DURATION_FORMS}${range}`, (value) =>
    within(parseDuration(value), leastMs, mostMs),
  );
}

function size(expected: string, leastBytes: number) {
  return field<number | string, number>(expected, (value) =>
    within(parseSize(value.replace(/\/s$/, '')), leastBytes, Number.MAX_SAFE_INTEGER),
  );
}

function integer(least: number, most: number) {
  return field<number | string, number>(`a whole number from ${least} to ${most}`, (value) =>
    /^\d+$/.test(value) ? within(Number(value), least, most) : undefined,
  );
}

function oneOf<const Word extends string>(...words: Word[]) {
  return field<Word, Word>(words.join(' or '), (value) => words.find((word) => word === value.toLowerCase()));
}

function address(leastPort: number) {
  return field<string, string>('HOST:PORT', (value) => {
    const port = /^(?:\[[0-9a-f:.]+\]|[\w.-]{1,253}):(\d{1,5})$/i.exec(value)?.[1];
    return within(Number(port), leastPort, 65_535) === undefined ? undefined : value;
  });
}

function list<Item extends z.ZodType>(item: Item, most: number) {
  return z.array(item, { error: 'must be a list' }).max(most, { error: `holds at most ${most} entries` });
}

const section = { error: 'must be a section of keys and values' };
const flags = Object.fromEntries(POLICY_FLAGS.map((key) => [key, flag])) as Record<PolicyFlag, typeof flag>;

export const policySchema = z.strictObject(
  {
    type: text('default, immutable or the path of a module').default('default'),
    developerMode: boolean.default(false),
    ...flags,
    removalTrackingTime: duration('', 0, Number.MAX_SAFE_INTEGER).default(DEFAULT_REMOVAL_TRACKING_TIME),
    conflictScope: oneOf('deployment', 'file').default('deployment'),
    mergePolicy: oneOf('newest').default('newest'),
  },
  section,
);

export const historySchema = z.strictObject(
  {
    revisions: integer(1, 10_000).default(100),
    maxBytes: size('a size such as 500MB or 10GB', 0).default(10e9),
    keptTime: duration(', from 1s', 1000, Number.MAX_SAFE_INTEGER).default(30 * DAY_MS),
  },
  section,
);

export const configSchema = z.strictObject(
  {
    dir: text('the path of the content directory'),
    name: name.optional(),
    cluster: name.default('default'),
    stateDir: text('a path').optional(),
    listen: address(0).default('127.0.0.1:7420'),
    advertise: address(1).optional(),
    http: address(0).default('127.0.0.1:7421'),
    peers: list(address(1), LIMITS.nodes).default([]),
    secretFile: text('a path').optional(),
    ignore: list(
      z.string({ error: 'must be a pattern' }).max(1024, { error: 'is longer than 1024 characters' }),
      1000,
    ).default([]),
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
    coordinator: z.strictObject({ type: oneOf('built-in').default('built-in') }, section).prefault({}),
  },
  section,
);

/** The keys of a config file. `secret` stands for `DEPLOYSYNC_SECRET`, and is not allowed in a file. */
export type AgentConfig = z.input<typeof configSchema> & { secret?: string };
