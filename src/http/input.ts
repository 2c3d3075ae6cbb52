import type { IncomingMessage } from 'node:http';
import { z } from 'zod';
import { refusal } from '../deploy/entries.js';
import { LIMITS } from '../base/limits.js';
import { parseJson } from '../base/parse-json.js';
import { DURATION_FORMS, parseDuration } from '../base/units.js';
import { HttpError } from './http-error.js';

const MOST_JSON_BYTES = 1024 * 1024;

/** `?wait`, `?wait=true` and `{"wait": true}` say the same. */
export const yesOrNo = z.union([z.boolean(), z.stringbool(), z.literal('').transform(() => true)], {
  error: 'must be true or false',
});

export const lifetime = z
  .string()
  .transform((text) => Math.round(parseDuration(text) ?? 0))
  .refine((ms) => ms >= 1 && ms <= LIMITS.lifetimeMs, {
    error: `must be ${DURATION_FORMS}, from 1ms up to ten years`,
  });

export function checked<Output>(schema: z.ZodType<Output>, given: unknown): Output {
  const { data, error } = schema.safeParse(given);
  if (!error) return data;
  const [issue] = error.issues;
  const field = issue?.path.join('.') || 'the request';
  const message = issue?.message ?? '';
  const named = message.startsWith(`${field} `) ? message : `${field}: ${message}`;
  const cause =
    issue?.code === 'unrecognized_keys'
      ? `there is no option ${JSON.stringify(issue.keys[0]?.slice(0, 80))}`
      : named;
  throw new HttpError(400, 'bad-request', cause);
}

/** The request's body. It throws if the client breaks off or stalls, and leaves the socket open for a refusal. */
export async function* bodyOf(request: IncomingMessage): AsyncGenerator<Buffer> {
  const { socket } = request;
  const encoding = request.headers['content-encoding'] ?? 'identity';
  if (
    encoding !== 'identity' ||
    request.headers['content-range'] !== undefined ||
    request.headers['content-type']?.startsWith('multipart/')
  )
    throw refusal(
      'bad-upload',
      'send the whole file as the body, with no form, range or content encoding: curl -T',
    );
  socket.setTimeout(LIMITS.requestMs);
  try {
    yield* request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>;
  } catch {
    throw refusal('bad-upload', 'the upload broke off');
  } finally {
    socket.setTimeout(0);
  }
}

/** An empty body is an empty object. */
export async function jsonOf(request: IncomingMessage): Promise<object> {
  let body = Buffer.alloc(0);
  for await (const piece of bodyOf(request)) {
    if ((body = Buffer.concat([body, piece])).length > MOST_JSON_BYTES)
      throw new HttpError(413, 'too-large', `the body may hold at most ${MOST_JSON_BYTES} bytes`);
  }
  const json = body.length === 0 ? {} : parseJson(body.toString());
  if (typeof json !== 'object' || json === null || Array.isArray(json))
    throw new HttpError(400, 'bad-request', 'the body must be a JSON object');
  return json;
}
