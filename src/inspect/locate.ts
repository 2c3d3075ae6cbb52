import { z } from 'zod';
import { procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { causeOf, DeploysyncError } from '../base/errors.js';
import { isFile, sameOnDisk, typeOf, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { Pace } from '../base/pace.js';
import { deploymentOf } from '../repository/path.js';
import type { Everyone } from './everyone.js';
import { readLive, statLive } from './live-copy.js';
import type { InspectParts } from './parts.js';
import { StoreReader } from './stored-copy.js';

const content = {
  hash: is.hash.optional(),
  size: is.count.optional(),
  mode: is.count.optional(),
  mtime: z.number().optional(),
  linkTarget: z.string().optional(),
};

const nodeVersion = z.object({
  node: is.nodeName,
  revision: is.count.nullable(),
  /** Of the disk. `behind`: it has yet to follow the record. `edited`: an edit has yet to ship. `ignored`: it is node-local, and is not read. */
  state: z.enum(['in-sync', 'behind', 'edited', 'corrupt', 'ignored', 'unreadable']),
  record: z
    .object({
      type: z.enum(['file', 'directory', 'symlink', 'removed']),
      ...content,
      version: z.string().nullable(),
      origin: z.string(),
      time: z.string(),
    })
    .nullable(),
  disk: z.object({ type: z.enum(['file', 'directory', 'symlink', 'other']), ...content }).nullable(),
  /** The recorded file's bytes in the node's own store. */
  stored: z.enum(['sound', 'corrupt', 'unreadable', 'missing']).nullable(),
  /** Why it is unreadable. */
  reason: z.string().optional(),
});
export type NodeVersion = z.infer<typeof nodeVersion>;

export const located = z.object({
  path: z.string(),
  nodes: z.array(nodeVersion),
  unreachable: z.array(z.object({ node: z.string(), reason: z.string() })),
});
export type Located = z.infer<typeof located>;

const LOCATE = procedure(
  'locate',
  shape(z.object({ path: is.path })),
  shape(nodeVersion),
  LIMITS.transferRequestMs,
);
const MOST_AT_ONCE = 4;

function recordOf(item: Item): NodeVersion['record'] {
  const { hash, size, mode, mtime, linkTarget } = item;
  const type = item.removed ? 'removed' : typeOf(item);
  const time = new Date(item.timestamp).toISOString();
  return {
    type,
    hash,
    size,
    mode,
    mtime,
    linkTarget,
    version: item.version ?? null,
    origin: item.originatingNode,
    time,
  };
}

async function diskOf(
  parts: InspectParts,
  path: string,
  pace: Pace,
): Promise<Pick<NodeVersion, 'state' | 'disk' | 'reason'>> {
  const { replica, workspace, member } = parts;
  try {
    const directory = statLive(parts, path).stats?.isDirectory() ?? replica.get(path)?.directory ?? false;
    if (replica.ignores(path, directory) || workspace.parts.layout.owns?.(deploymentOf(path)))
      return { state: 'ignored', disk: null };
    const { state, placed, disk } = await readLive(parts, path, pace, true);
    if (state !== 'as-placed') return { state, disk };
    if (sameOnDisk(replica.get(path), placed?.item) || workspace.retired.has(deploymentOf(path)))
      return { state: 'in-sync', disk };
    const offered = member.outbox.pending?.edits.some(({ item }) => item.relativePath === path);
    return { state: offered ? 'edited' : 'behind', disk };
  } catch (error) {
    return { state: 'unreadable', disk: null, reason: causeOf(error) };
  }
}

async function versionHere(parts: InspectParts, path: string): Promise<NodeVersion> {
  const { replica, peers, store, leases, signal } = parts;
  const pace = new Pace(signal);
  const onDisk = await diskOf(parts, path, pace);
  const [item, revision] = [replica.get(path), replica.head?.number ?? null];
  const stored = isFile(item) ? await leases.during(() => new StoreReader(store, pace).check(item)) : null;
  return {
    node: peers.identity.name,
    revision,
    record: item && recordOf(item),
    ...onDisk,
    stored: stored?.state ?? null,
  };
}

export function serveLocate(parts: InspectParts, everyone: Everyone): void {
  let running = 0;
  everyone.serve(LOCATE, async ({ body }) => {
    if (running >= MOST_AT_ONCE)
      throw new DeploysyncError('busy', `it is locating ${MOST_AT_ONCE} paths already`);
    running += 1;
    return { body: await versionHere(parts, body.path).finally(() => (running -= 1)) };
  });
}

/** Has every node read its copies of one item. */
export async function locate(everyone: Everyone, path: string): Promise<Located> {
  const unreachable = everyone.unreachable().map((node) => ({ node, reason: 'it is unreachable' }));
  const answers = everyone.reachable().map(({ name, connection }) =>
    connection.request(LOCATE, { body: { path } }).then(
      ({ body }) => [body],
      (error: unknown) => {
        unreachable.push({ node: name, reason: causeOf(error) });
        return [];
      },
    ),
  );
  return { path, nodes: (await Promise.all(answers)).flat(), unreachable };
}
