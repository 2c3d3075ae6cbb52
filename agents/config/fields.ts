import { z } from 'zod';
import { nodeName } from '../../src/cluster/schemas.js';
import { DURATION_FORMS, parseDuration, parseSize } from '../../src/repository/units.js';

// Files and variables give text, and programs give typed values. Every field takes both.

export function field<Input extends string | number | boolean, Output>(
  expected: string,
  parse: (text: string) => Output | undefined,
  quote = (given: string) => JSON.stringify(given.slice(0, 80)),
) {
  return z.custom<Input>().transform((value: unknown, context): Output => {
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
}

/** For a value that may hold a password, and so is not repeated in an error. */
export const secretField = (expected: string, parse: (text: string) => string | undefined) =>
  field<string, string>(expected, parse, () => 'what it is now');

const within = (value: number | undefined, least: number, most: number) =>
  value !== undefined && value >= least && value <= most ? value : undefined;

export const DAY_MS = 86_400_000;
export const text = (expected: string) =>
  field<string, string>(expected, (value) => (value === '' || value.includes('\0') ? undefined : value));
export const name = field<string, string>(
  'up to 128 letters, digits, ".", "_" and "-"',
  (value) => nodeName.safeParse(value).data,
);
const BOOLEANS = new Map([
  ...['true', 'yes', 'on', '1'].map((word) => [word, true] as const),
  ...['false', 'no', 'off', '0'].map((word) => [word, false] as const),
]);
export const boolean = field<boolean | string, boolean>('true or false', (value) =>
  BOOLEANS.get(value.toLowerCase()),
);
export const flag = field<boolean | string, boolean>('true, false or null', (value) =>
  BOOLEANS.get(value.toLowerCase()),
)
  .nullable()
  .default(null);

export function duration(range: string, leastMs: number, mostMs: number) {
  return field<number | string, number>(`${DURATION_FORMS}${range}`, (value) =>
    within(parseDuration(value), leastMs, mostMs),
  );
}

export function size(expected: string, leastBytes: number) {
  return field<number | string, number>(expected, (value) =>
    within(parseSize(value.replace(/\/s$/, '')), leastBytes, Number.MAX_SAFE_INTEGER),
  );
}

export function integer(least: number, most: number) {
  return field<number | string, number>(`a whole number from ${least} to ${most}`, (value) =>
    /^\d+$/.test(value) ? within(Number(value), least, most) : undefined,
  );
}

export function oneOf<const Word extends string>(...words: Word[]) {
  return field<Word, Word>(words.join(' or '), (value) => words.find((word) => word === value.toLowerCase()));
}

export function address(leastPort: number) {
  return field<string, string>('HOST:PORT', (value) => {
    const port = /^(?:\[[0-9a-f:.]+\]|[\w.-]{1,253}):(\d{1,5})$/i.exec(value)?.[1];
    return within(Number(port), leastPort, 65_535) === undefined ? undefined : value;
  });
}

export function list<Item extends z.ZodType>(item: Item, most: number) {
  return z.array(item, { error: 'must be a list' }).max(most, { error: `holds at most ${most} entries` });
}

export const section = { error: 'must be a section of keys and values' };

export const patterns = list(
  z.string({ error: 'must be a pattern' }).max(1024, { error: 'is longer than 1024 characters' }),
  1000,
);
