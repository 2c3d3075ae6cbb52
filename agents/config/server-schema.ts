import { z } from 'zod';
import { LIMITS } from '../../src/base/limits.js';
import type { BatchSize } from '../../src/release/batches.js';
import { pathFault } from '../../src/repository/path.js';
import {
  duration,
  field,
  integer,
  list,
  numberOr,
  patterns,
  section,
  secretField,
  text,
  TEXT,
  written,
} from './fields.js';

export interface Hook {
  readonly command: string;
  readonly paths?: readonly string[];
}

const HOUR_MS = 3_600_000;
const someTime = () => duration(', from 10ms to 1h', 10, HOUR_MS);
const pause = () => duration(', up to 1h: 0 for none, and with a unit if under 100', 0, HOUR_MS, 100);
const timeout = someTime().default(60_000);
const command = text('a shell command');

export const commandSchema = z.strictObject(
  { command, paths: patterns.optional() },
  { error: 'must be a command, or a section with "command" and "paths"' },
);

export const plainCommandSchema = z.strictObject({ command }, { error: 'must be a command' });

/** A command, a section that has one, or a list of either. */
const hookOf = (entry: typeof commandSchema | typeof plainCommandSchema) =>
  written(
    {
      wrap: (many) => {
        const one = [...(TEXT.anyOf ?? []), many.items as typeof many];
        return { anyOf: [...one, { ...many, items: { anyOf: one } }] };
      },
    },
    z.preprocess(
      (given: string | Hook | (string | Hook)[]) =>
        [given].flat().map((each) => (typeof each === 'object' ? each : { command: each })),
      list<z.ZodType<Hook>>(entry, 32),
    ),
  );
const [hook, plainHook] = [hookOf(commandSchema), hookOf(plainCommandSchema)];

export const hooksSchema = z.strictObject(
  {
    beforeApply: hook.optional(),
    afterApply: hook.optional(),
    drain: plainHook.optional(),
    restore: plainHook.optional(),
    paths: patterns.optional(),
    timeout,
    cwd: text('a path').optional(),
  },
  section,
);

const checkKeys = {
  url: secretField('an http:// or https:// address', (value) =>
    /^https?:$/.test(URL.parse(value)?.protocol ?? '') ? value : undefined,
  ).optional(),
  command: command.optional(),
  timeout,
  holdTime: duration(', up to 1h', 0, HOUR_MS).optional(),
  versionFile: field<string, string>('a path within the content directory', (value) =>
    pathFault(value) ? undefined : value,
  ).optional(),
  paths: patterns.optional(),
};

type Check = Partial<Record<'url' | 'command' | 'versionFile', string>>;
const hasOneWay = ({ url, command: given }: Check) => (url === undefined) !== (given === undefined);
const ONE_WAY = { error: 'needs either url or command' };
const ONE_OF = [{ required: ['url'] }, { required: ['command'] }];
const readsItsFile = ({ url, versionFile }: Check) => url !== undefined || versionFile === undefined;
const READS_ITS_FILE = { error: 'can have a versionFile only with a url' };

export const deploymentCheckSchema = z
  .strictObject({ ...checkKeys, timeout: someTime().optional() }, section)
  .refine(hasOneWay, ONE_WAY)
  .refine(readsItsFile, READS_ITS_FILE);
written({ schema: { oneOf: ONE_OF } }, deploymentCheckSchema);

const deploymentChecks = z.record(z.string(), deploymentCheckSchema, section).check((context) => {
  const names = Object.keys(context.value);
  // A pattern would be taken for a name, and its check would never run.
  const bad = names.find((name) => pathFault(name) !== null || /[/*]/.test(name));
  const fail = (message: string) => context.issues.push({ code: 'custom', input: context.value, message });
  if (bad !== undefined)
    fail(`must name top-level entries of dir, such as shop.war, not ${JSON.stringify(bad.slice(0, 80))}`);
  else if (names.length > LIMITS.deploymentChecks)
    fail(`can name at most ${LIMITS.deploymentChecks} deployments`);
});

export const healthCheckSchema = z
  .strictObject(
    {
      ...checkKeys,
      interval: pause().default(10_000),
      deployments: deploymentChecks.optional(),
    },
    section,
  )
  .refine(
    (check) =>
      hasOneWay(check) || (check.url === undefined && Object.keys(check.deployments ?? {}).length > 0),
    ONE_WAY,
  )
  .refine(readsItsFile, READS_ITS_FILE);
written(
  { schema: { oneOf: [...ONE_OF, { required: ['deployments'], not: { anyOf: ONE_OF } }] } },
  healthCheckSchema,
);

export const rolloutSchema = z.strictObject(
  {
    batchSize: written(
      {
        schema: numberOr('^(?:all|[1-9]\\d*|(?:100|[1-9]\\d?) ?%)$', { type: 'integer', minimum: 1 }),
        write: () => 'all',
      },
      field<number | string, BatchSize>('all, a whole number from 1, or a share from 1% to 100%', (value) => {
        if (value.toLowerCase() === 'all') return Infinity;
        if (/^(?:100|[1-9]\d?) ?%$/.test(value)) return { percent: parseInt(value, 10) };
        return /^[1-9]\d{0,5}$/.test(value) ? Number(value) : undefined;
      }),
    ).default(Infinity),
    maxFailures: integer(0, LIMITS.nodes).default(0),
    drainTime: pause().default(0),
  },
  section,
);
