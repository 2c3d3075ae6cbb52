import { z } from 'zod';

// What the responses of several routes have in common.

export const isoTime = z.string().meta({ format: 'date-time' });

export const errorBody = z
  .object({
    error: z.object({
      code: z.string().describe('For programs'),
      message: z.string().describe('For people'),
    }),
  })
  .meta({ id: 'Error' });
