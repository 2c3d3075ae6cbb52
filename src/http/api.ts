import { Router, type Request, type RequestHandler, type Response } from 'express';
import type { z } from 'zod';
import { checked, jsonOf } from './input.js';
import type { Sent } from './shapes.js';

export type { Sent };

/** A body that is not JSON. */
export interface Stream {
  readonly media: string | readonly string[];
  readonly description?: string;
  /** Of a response: each header's name and meaning. */
  readonly headers?: Readonly<Record<string, string>>;
}

export interface Route {
  /** The `operationId`, which generated clients take as the method's name. */
  readonly id: string;
  readonly method: 'get' | 'put' | 'post' | 'delete';
  /** As express takes it: `/kept/:id`. */
  readonly path: string;
  readonly summary: string;
  readonly description?: string;
  /** It needs the token even on a loopback bind. */
  readonly token?: boolean;
  /** Without it, each parameter is documented as a string. */
  readonly params?: z.ZodObject;
  readonly query?: z.ZodObject;
  /** Those that the handler reads itself: each one's name and meaning. */
  readonly headers?: Readonly<Record<string, string>>;
  /** A JSON object. An empty body counts as `{}`. */
  readonly body?: z.ZodObject;
  /** The fields of `body` may come in the query instead. */
  readonly bodyInQuery?: boolean;
  /** A body that the handler reads itself. */
  readonly upload?: Stream;
  readonly responses: Readonly<Record<number, z.ZodType | Stream>>;
  /** When it answers `{error}` with each status. Those for bad input, access and the unforeseen go without saying. */
  readonly errors?: Readonly<Record<number, string>>;
}

type Parsed<Declared, Key extends string> =
  Declared extends Record<Key, infer Schema> ? z.output<Schema> : undefined;

interface Call<Declared> {
  readonly params: Parsed<Declared, 'params'>;
  readonly query: Parsed<Declared, 'query'>;
  readonly body: Parsed<Declared, 'body'>;
  readonly request: Request;
  readonly response: Response;
}

/** With a schema for 200 and no other response, the handler returns the answer. Otherwise it sends the answer itself. */
type Result<Responses> = keyof Responses extends 200
  ? Responses extends { 200: z.ZodType }
    ? Sent<Responses[200]> | Promise<Sent<Responses[200]>>
    : void | Promise<void>
  : void | Promise<void>;

export interface Api extends Router {
  add<const Declared extends Route>(
    route: Declared,
    handle: (call: Call<NoInfer<Declared>>) => Result<NoInfer<Declared>['responses']>,
  ): Api;
}

const declarations = new WeakMap<Router, Route[]>();

/** What `add` has declared on this router. */
export const routesOf = (router: Router): readonly Route[] => declarations.get(router) ?? [];

async function inputOf({ params, query, body, bodyInQuery }: Route, request: Request) {
  return {
    params: params && checked(params, request.params),
    query: query && checked(query, request.query),
    body: body && checked(body, { ...(bodyInQuery && request.query), ...(await jsonOf(request)) }),
  };
}

/**
 * A router on which one declaration mounts a route, checks its input and describes it in `/openapi.json`:
 *
 *     api(withToken).add(
 *       { id: 'getThing', method: 'get', path: '/things/:name', summary: 'One thing',
 *         params: z.object({ name: z.string() }), responses: { 200: thing }, errors: { 404: 'No such thing' } },
 *       ({ params }) => things.find(params.name),
 *     )
 */
export function api(withToken?: RequestHandler): Api {
  const routes: Route[] = [];
  const add = (route: Route, handle: (call: never) => unknown): Api => {
    if (route.token && !withToken)
      throw new Error(`${route.id} needs the token, and api() was given no guard`);
    const guards = route.token && withToken ? [withToken] : [];
    const returnsAnswer = Object.entries(route.responses).every(
      ([status, body]) => status === '200' && !('media' in body),
    );
    routes.push(route);
    return router[route.method](route.path, ...guards, async (request, response) => {
      const answer = await handle({ ...(await inputOf(route, request)), request, response } as never);
      if (returnsAnswer && !response.headersSent) response.json(answer);
    });
  };
  const router: Api = Object.assign(Router(), { add });
  declarations.set(router, routes);
  return router;
}
