import { z } from 'zod';
import { LIMITS } from '../../src/base/limits.js';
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
const timeout = duration(', from 10ms to 1h', 10, HOUR_MS).default(60_000);
const command = text('a shell command');

export const commandSchema = z.strictObject(
  { command, paths: patterns.optional() },
  { error: 'must be a command, or a section with "command" and "paths"' },
);

/** A command, a command with its paths, or a list of either. */
const hook = z.preprocess(
  (given: string | Hook | (string | Hook)[]) =>
    [given].flat().map((each) => (typeof each === 'object' ? each : { command: each })),
  list(commandSchema, 32),
);
written(
  {
    wrap: (many) => {
      const one = [...(TEXT.anyOf ?? []), many.items as typeof many];
      return { anyOf: [...one, { ...many, items: { anyOf: one } }] };
    },
  },
  hook,
);

export const hooksSchema = z.strictObject(
  {
    beforeApply: hook.optional(),
    afterApply: hook.optional(),
    paths: patterns.optional(),
    timeout,
    cwd: text('a path').optional(),
  },
  section,
);

export const healthCheckSchema = z
  .strictObject(
    {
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
    },
    section,
  )
  .refine(({ url, command: given }) => (url === undefined) !== (given === undefined), {
    error: 'needs either url or command',
  })
  .refine(({ url, versionFile }) => url !== undefined || versionFile === undefined, {
    error: 'can have a versionFile only with a url',
  });
written({ schema: { oneOf: [{ required: ['url'] }, { required: ['command'] }] } }, healthCheckSchema);

export const rolloutSchema = z.strictObject(
  {
    batchSize: written(
      { schema: numberOr('^(?:all|[1-9]\\d*)$', { type: 'integer', minimum: 1 }), write: () => 'all' },
      field<number | string, number>('all, or a whole number from 1', (value) => {
        if (value.toLowerCase() === 'all') return Infinity;
        return /^[1-9]\d{0,5}$/.test(value) ? Number(value) : undefined;
      }),
    ).default(Infinity),
    maxFailures: integer(0, LIMITS.nodes).default(0),
  },
  section,
);
