import { z } from 'zod';
import { LIMITS } from '../../src/base/limits.js';
import { address, list, name, section, text } from './fields.js';

export const remoteSchema = z.strictObject(
  {
    name,
    peers: list(address(1), LIMITS.nodes).min(1, { error: 'needs the address of at least one node' }),
  },
  section,
);

export const siteSchema = z
  .strictObject(
    {
      name,
      mergePolicy: text(
        'site-name, prefer-non-null, prefer-null, always-remove or the path of a module',
      ).default('site-name'),
      remotes: list(remoteSchema, LIMITS.sites).default([]),
    },
    section,
  )
  .refine(
    ({ name: own, remotes }) => new Set([own, ...remotes.map((remote) => remote.name)]).size > remotes.length,
    { error: 'has a remote with its own name, or two with one name' },
  );
