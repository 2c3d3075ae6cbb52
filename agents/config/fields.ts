import { z } from 'zod';
import { nodeName } from '../../src/cluster/schemas.js';
import { DURATION_FORMS, parseDuration, parseSize } from '../../src/base/units.js';

// Files and variables give text, and programs give typed values. Every field takes both.

type JsonSchema = z.core.JSONSchema.JSONSchema;

/** How a value is written, where zod cannot tell: for the schema that editors use. */
export interface JsonForm {
  /** Added to what zod makes of it. */
  readonly schema?: JsonSchema;
  /** Replaces what zod makes of it. */
  readonly wrap?: (generated: JsonSchema) => JsonSchema;
  /** Turns a parsed default back into what one would write. */
  readonly write?: (value: never) => unknown;
}

export const jsonForms = new WeakMap<z.core.$ZodType, JsonForm>();

export function written<Schema extends z.ZodType>(form: JsonForm, schema: Schema): Schema {
  jsonForms.set(schema, form);
  return schema;
}

/** YAML reads `8080` as a number, and we read it as the text that was typed. */
export const TEXT: JsonSchema = { anyOf: [{ type: 'string', minLength: 1 }, { type: 'number' }] };

/** A number, or text that matches. */
export const numberOr = (pattern: string, number: JsonSchema): JsonSchema => ({
  anyOf: [{ type: 'string', pattern }, number],
});

/** In the largest unit that leaves a whole number. */
const inUnits = (units: Record<string, number>) => (value: number) => {
  const [unit = '', factor = 1] = Object.entries(units).find(([, each]) => value % each === 0) ?? [];
  return `${value / factor}${unit}`;
};

export function field<Input extends string | number | boolean, Output>(
  expected: string,
  parse: (text: string) => Output | undefined,
  quote = (given: string) => JSON.stringify(given.slice(0, 80)),
) {
  const schema = z.custom<Input>().transform((value: unknown, context): Output => {
    const scalar = typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
    const parsed = scalar ? parse(String(value).trim()) : undefined;
    if (parsed !== undefined) return parsed;
    const compound = Array.isArray(value) ? 'a list' : 'a section';
    const found = scalar ? quote(String(value)) : compound;
    context.issues.push({
      code: 'custom',
      input: value,
      message: value === undefined ? `is required (${expected})` : `must be ${expected}, not ${found}`,
    });
    return z.NEVER;
  });
  return written({ schema: TEXT }, schema);
}

/** For a value that may hold a password, and so is not repeated in an error. */
export const secretField = (expected: string, parse: (text: string) => string | undefined) =>
  field<string, string>(expected, parse, () => 'what it is now');

const within = (value: number | undefined, least: number, most: number) =>
  value !== undefined && value >= least && value <= most ? value : undefined;

export const DAY_MS = 86_400_000;
export const text = (expected: string) =>
  field<string, string>(expected, (value) => (value === '' || value.includes('\0') ? undefined : value));
export const name = written(
  // Not every editor knows Unicode classes, so all beyond ASCII passes.
  {
    schema: numberOr('^[A-Za-z0-9\\u0080-\\uffff][\\w.\\u0080-\\uffff-]{0,127}$', {
      type: 'number',
      minimum: 0,
    }),
  },
  field<string, string>(
    'up to 128 letters, digits, ".", "_" and "-"',
    (value) => nodeName.safeParse(value).data,
  ),
);
const BOOLEANS = new Map([
  ...['true', 'yes', 'on', '1'].map((word) => [word, true] as const),
  ...['false', 'no', 'off', '0'].map((word) => [word, false] as const),
]);
const yesOrNo = (expected: string) =>
  written(
    {
      schema: {
        anyOf: [{ type: 'boolean' }, { type: 'string', pattern: `^(?:${[...BOOLEANS.keys()].join('|')})$` }],
      },
    },
    field<boolean | string, boolean>(expected, (value) => BOOLEANS.get(value.toLowerCase())),
  );
export const boolean = yesOrNo('true or false');
export const flag = yesOrNo('true, false or null').nullable().default(null);

/** A number with no unit must be 0, or at least `leastBareMs`: a small one is usually meant as seconds. */
export function duration(range: string, leastMs: number, mostMs: number, leastBareMs = 0) {
  return written(
    {
      schema: numberOr('^\\d+(?:\\.\\d+)? *(?:ms|[smhdwSHDW])?$', {
        type: 'number',
        minimum: leastMs,
        maximum: mostMs,
      }),
      write: inUnits({ d: DAY_MS, s: 1000, ms: 1 }),
    },
    field<number | string, number>(`${DURATION_FORMS}${range}`, (value) =>
      Number(value) > 0 && Number(value) < leastBareMs
        ? undefined
        : within(parseDuration(value), leastMs, mostMs),
    ),
  );
}

export function size(expected: string, leastBytes: number) {
  return written(
    {
      schema: numberOr('^\\d+(?:\\.\\d+)? *(?:(?:[kKmMgGtT]i?)?[bB])?(?:/s)?$', {
        type: 'number',
        minimum: leastBytes,
      }),
      write: inUnits({ GB: 1e9, MB: 1e6, B: 1 }),
    },
    field<number | string, number>(expected, (value) =>
      within(parseSize(value.replace(/\/s$/, '')), leastBytes, Number.MAX_SAFE_INTEGER),
    ),
  );
}

export function integer(least: number, most: number) {
  return written(
    { schema: numberOr('^\\d+$', { type: 'integer', minimum: least, maximum: most }) },
    field<number | string, number>(`a whole number from ${least} to ${most}`, (value) =>
      /^\d+$/.test(value) ? within(Number(value), least, most) : undefined,
    ),
  );
}

export function oneOf<const Word extends string>(...words: Word[]) {
  return written(
    { schema: { enum: words } },
    field<Word, Word>(words.join(' or '), (value) => words.find((word) => word === value.toLowerCase())),
  );
}

const ADDRESS = /^(?:\[[0-9a-fA-F:.]+\]|[\w.-]{1,253}):(\d{1,5})$/;

export function address(leastPort: number) {
  return written(
    { schema: { type: 'string', pattern: ADDRESS.source } },
    field<string, string>('HOST:PORT', (value) =>
      within(Number(ADDRESS.exec(value)?.[1]), leastPort, 65_535) === undefined ? undefined : value,
    ),
  );
}

export function list<Item extends z.ZodType>(item: Item, most: number) {
  return z.array(item, { error: 'must be a list' }).max(most, { error: `holds at most ${most} entries` });
}

export const section = { error: 'must be a section of keys and values' };

export const patterns = list(
  z.string({ error: 'must be a pattern' }).max(1024, { error: 'is longer than 1024 characters' }),
  1000,
);
