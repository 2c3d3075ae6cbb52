import { readFileSync } from 'node:fs';
import { STATUS_CODES } from 'node:http';
import { z } from 'zod';
import type { Route, Stream } from './api.js';
import { yesOrNo } from './input.js';
import { errorBody } from './shapes.js';

export interface Mounted {
  /** Those that never need the token. */
  readonly open: readonly Route[];
  readonly guarded: readonly Route[];
  readonly loopback: boolean;
}

type JsonSchema = z.core.JSONSchema.JSONSchema;
type Convert = (schema: z.ZodType, io: 'input' | 'output') => JsonSchema;

const JSON_TYPE = 'application/json';
const DESCRIPTION = `Every node answers for the whole cluster, and passes writes to the master.

A list takes \`limit\` and \`cursor\`, which is the \`next\` of the page before. In a file's path, a byte that is not UTF-8 appears as the lone surrogate U+DC00 plus that byte.`;

/** Takes out what is true of a schema, but would only trouble a reader or a generated client. */
function simplify({ zodSchema, jsonSchema }: { zodSchema: unknown; jsonSchema: JsonSchema }): void {
  if (jsonSchema.maximum === Number.MAX_SAFE_INTEGER) delete jsonSchema.maximum;
  if (jsonSchema.minimum === Number.MIN_SAFE_INTEGER) delete jsonSchema.minimum;
  // Many languages' regular expressions lack Unicode classes.
  if (jsonSchema.pattern?.includes('\\p{')) delete jsonSchema.pattern;
  const wrapped = zodSchema instanceof z.ZodDefault || zodSchema instanceof z.ZodOptional;
  if ((wrapped ? zodSchema.unwrap() : zodSchema) === yesOrNo) {
    delete jsonSchema.anyOf;
    jsonSchema.type = 'boolean';
    if (zodSchema instanceof z.ZodDefault) jsonSchema.default = zodSchema.def.defaultValue;
  }
}

/** Schemas with an `id` go to `components`, and are referred to. */
function converter(components: Record<string, unknown>): Convert {
  return (schema, io) => {
    // Wrapped, since zod writes the root out even if it has an id.
    const converted = z.toJSONSchema(z.object({ schema }), { io, override: simplify });
    const text = JSON.stringify(converted).replaceAll('"#/$defs/', '"#/components/schemas/');
    const { $defs, properties } = JSON.parse(text) as { $defs?: object; properties: { schema: JsonSchema } };
    Object.assign(components, $defs);
    return properties.schema;
  };
}

const templateOf = (path: string) => path.replace(/[{}]/g, '').replace(/[:*](\w+)/g, '{$1}');

const contentOf = ({ media }: Stream) => Object.fromEntries([media].flat().map((type) => [type, {}]));

function parametersOf({ path, params, query, headers = {}, body, bodyInQuery }: Route, convert: Convert) {
  const parameter = (
    name: string,
    place: 'path' | 'query' | 'header',
    field: z.ZodType,
    required: boolean,
  ) => {
    const { description, ...schema } = convert(field, 'input');
    if (required) delete schema.default;
    return { name, in: place, required, description, schema };
  };
  const fieldsOf = (object?: z.ZodObject) => Object.entries<z.ZodType>(object?.shape ?? {});
  const inPath = new Map(fieldsOf(params));
  return [
    ...Array.from(path.matchAll(/[:*](\w+)/g), ([, name = '']) =>
      parameter(name, 'path', inPath.get(name) ?? z.string(), true),
    ),
    ...Object.entries(headers).map(([name, meaning]) =>
      parameter(name, 'header', z.string().describe(meaning), false),
    ),
    ...fieldsOf(query).map(([name, field]) =>
      parameter(name, 'query', field, !field.safeParse(undefined).success),
    ),
    ...fieldsOf(bodyInQuery ? body : undefined).map(([name, field]) =>
      parameter(name, 'query', field, false),
    ),
  ];
}

function requestBodyOf({ body, bodyInQuery, upload }: Route, convert: Convert) {
  if (upload) return { required: true, description: upload.description, content: contentOf(upload) };
  return (
    body && {
      required: !bodyInQuery && !body.safeParse({}).success,
      description: bodyInQuery ? 'Its fields may come in the query instead' : undefined,
      content: { [JSON_TYPE]: { schema: convert(body, 'input') } },
    }
  );
}

/** The route's own errors, and those that come of how it is mounted. */
function errorsOf(route: Route, open: boolean, loopback: boolean): Map<string, string> {
  const { path, params, query, body, upload, token, errors = {} } = route;
  const takesInput = Boolean(params ?? query ?? body ?? upload) || templateOf(path) !== path;
  const implied = {
    400: takesInput && 'The input is not valid',
    401: (token === true || (!open && !loopback)) && 'The token is missing or wrong',
    403: loopback && 'The `Host` header is no loopback name',
    413: body && 'The body is too large',
    500: 'An unforeseen failure',
  };
  const causes = new Map<string, string>();
  for (const [status, cause] of [...Object.entries(errors), ...Object.entries(implied)])
    if (cause) causes.set(status, sentences(causes.get(status), cause));
  return causes;
}

const sentences = (...all: (string | undefined)[]) => all.filter(Boolean).join('. ');

function responsesOf(route: Route, errors: ReadonlyMap<string, string>, convert: Convert) {
  const error = convert(errorBody, 'output');
  const responses: Record<string, object> = {};
  for (const [status, description] of errors)
    responses[status] = { description, content: { [JSON_TYPE]: { schema: error } } };
  for (const [status, body] of Object.entries(route.responses)) {
    const description = sentences(body.description ?? STATUS_CODES[status], errors.get(status));
    if ('media' in body) {
      const headers = Object.entries(body.headers ?? {}).map(
        ([name, meaning]) => [name, { description: meaning, schema: { type: 'string' } }] as const,
      );
      responses[status] = {
        description,
        headers: body.headers && Object.fromEntries(headers),
        content: contentOf(body),
      };
    } else {
      const own = convert(body, 'output');
      const schema = errors.has(status) ? { anyOf: [own, error] } : own;
      responses[status] = { description, content: { [JSON_TYPE]: { schema } } };
    }
  }
  return responses;
}

/** The OpenAPI document of one node, whose bind decides which reads need the token. */
export function describeApi({ open, guarded, loopback }: Mounted) {
  const schemas: Record<string, unknown> = {};
  const convert = converter(schemas);
  const paths: Record<string, Record<string, object>> = {};
  for (const route of [...open, ...guarded]) {
    const errors = errorsOf(route, open.includes(route), loopback);
    (paths[templateOf(route.path)] ??= {})[route.method] = {
      operationId: route.id,
      summary: route.summary,
      description: route.description,
      security: errors.has('401') ? [{ token: [] }] : [],
      parameters: parametersOf(route, convert),
      requestBody: requestBodyOf(route, convert),
      responses: responsesOf(route, errors, convert),
    };
  }
  const manifest = readFileSync(new URL('../../../package.json', import.meta.url), 'utf8');
  const { version } = JSON.parse(manifest) as { version: string };
  const token = { type: 'http', scheme: 'bearer', description: '`deploysync token` prints it' };
  return {
    openapi: '3.1.0',
    info: { title: 'deploysync', version, description: DESCRIPTION },
    servers: [{ url: '/' }],
    paths,
    components: { schemas, securitySchemes: { token } },
  };
}
