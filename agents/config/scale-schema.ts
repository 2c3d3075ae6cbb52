import { resolve } from 'node:path';
import { z } from 'zod';
import { parsePostgresUrl } from '../../src/stores/postgres-url.js';
import {
  boolean,
  duration,
  field,
  integer,
  list,
  oneOf,
  secretField,
  section,
  text,
  written,
} from './fields.js';

const endpoint = field<string, string>(
  'an address such as http://127.0.0.1:2379',
  (given) => {
    const url = URL.parse(given.includes('://') ? given : `http://${given}`);
    const plain = url && /^https?:$/.test(url.protocol) && url.username === '' && url.pathname === '/';
    return plain ? `${url.protocol}//${url.hostname}:${/:(\d+)\/?$/.exec(given)?.[1] ?? 2379}` : undefined;
  },
  (given) => JSON.stringify(given.replace(/\/\/.*@/, '//').slice(0, 80)),
);

export const coordinatorSchema = z
  .strictObject(
    {
      type: oneOf('built-in', 'etcd').default('built-in'),
      endpoints: list(endpoint, 16).optional(),
      prefix: text('the start of the keys, such as /deploysync').default('/deploysync'),
      caFile: text('a path').optional(),
      certFile: text('a path').optional(),
      keyFile: text('a path').optional(),
      user: text('a name').optional(),
      password: secretField('a password', (value) => value || undefined).optional(),
      passwordFile: text('a path').optional(),
    },
    section,
  )
  .refine(({ type, endpoints = [] }) => type !== 'etcd' || endpoints.length > 0, {
    error: 'of type etcd needs endpoints',
  })
  .refine(({ endpoints = [] }) => new Set(endpoints.map((url) => url.startsWith('https'))).size < 2, {
    error: 'cannot mix http and https endpoints',
  })
  .refine(({ certFile, keyFile }) => (certFile === undefined) === (keyFile === undefined), {
    error: 'needs both certFile and keyFile, or neither',
  })
  .refine(
    ({ caFile, certFile, endpoints = [] }) =>
      (caFile ?? certFile) === undefined || endpoints.every((url) => url.startsWith('https')),
    { error: 'has TLS files, so its endpoints must be https' },
  )
  .refine(
    ({ user, password, passwordFile }) => (user === undefined) === ((password ?? passwordFile) === undefined),
    { error: 'needs a user and a password or passwordFile together' },
  );
written(
  {
    schema: {
      if: { properties: { type: { const: 'etcd' } }, required: ['type'] },
      then: { required: ['endpoints'] },
    },
  },
  coordinatorSchema,
);

/** What a store is called in status and logs. It holds no credentials. */
export function storeName({ path, url = '' }: { path?: string; url?: string }): string {
  return path ?? parsePostgresUrl(url)?.name ?? '';
}

export const storeSchema = z
  .strictObject(
    {
      type: oneOf('directory', 'postgres'),
      path: text('a path')
        .transform((path) => resolve(path))
        .optional(),
      url: secretField('a URL such as postgres://user@host/database', (url) =>
        parsePostgresUrl(url) ? url : undefined,
      ).optional(),
      mode: oneOf('write-through', 'write-behind').default('write-through'),
      readOnly: boolean.default(false),
      shared: boolean.default(true),
      queue: integer(1, 10_000).default(50),
      drainTimeout: duration(', up to 10m', 0, 600_000).default(5000),
    },
    section,
  )
  .refine(
    ({ type, path, url }) =>
      type === 'directory'
        ? path !== undefined && url === undefined
        : url !== undefined && path === undefined,
    {
      error: 'needs a path if its type is directory, and a url if it is postgres',
    },
  );
written(
  {
    schema: {
      if: { properties: { type: { const: 'directory' } } },
      then: { required: ['path'] },
      else: { required: ['url'] },
    },
  },
  storeSchema,
);

export const storesSchema = list(storeSchema, 8).refine(
  (stores) => new Set(stores.map(storeName)).size === stores.length,
  { error: 'names one store twice' },
);
