import { z } from 'zod';

// What the responses of several routes have in common.

type Frozen<Value> = Value extends object ? { readonly [Key in keyof Value]: Frozen<Value[Key]> } : Value;

/** The type of what is sent under a response schema. */
export type Sent<Schema> = Frozen<z.output<Schema>>;

export const itemType = z.enum(['file', 'directory', 'symlink']);

export const isoTime = z.string().meta({ format: 'date-time' });

export const iso = (ms: number): string => new Date(ms).toISOString();

export const errorBody = z
  .object({
    error: z.object({
      code: z.string().describe('For programs'),
      message: z.string().describe('For people'),
    }),
  })
  .meta({ id: 'Error' });
