import { z } from 'zod';
import type { Keyring } from '../../src/cluster/transport/keyring.js';
import type { Peers } from '../../src/cluster/membership/peers.js';
import { nothing, procedure, shape } from '../../src/cluster/protocol.js';
import type { Roster } from '../../src/cluster/membership/roster.js';
import { count, lineage, nodeName } from '../../src/cluster/schemas.js';
import { apiToken, fingerprintOf, MOST_SECRETS } from '../../src/cluster/transport/secret.js';
import type { Tokens } from '../../src/http/tokens.js';
import type { Replica } from '../../src/repository/index/replica.js';
import { LIMITS } from '../../src/base/limits.js';
import type { Sites } from '../../src/sites/sites.js';
import type { Config } from '../config/check-config.js';

// What a node tells `doctor` and `secret`, which visit it as guests.

/** In the order of the secret file. */
const heldSecrets = z
  .array(z.object({ fingerprint: z.string(), tokenIdleMs: count.nullable() }))
  .max(MOST_SECRETS);
export type HeldSecrets = z.infer<typeof heldSecrets>;

/** The order counts, as the first is the one in use. */
export function sameSecrets(held: HeldSecrets, secrets: readonly string[]): boolean {
  return held.map(({ fingerprint }) => fingerprint).join() === secrets.map(fingerprintOf).join();
}

const about = z.object({
  stateDir: z.string(),
  http: z.string(),
  siteSettings: z.string(),
  contentBytes: count,
  secrets: heldSecrets,
  problems: count,
  members: z.array(z.object({ name: nodeName, address: z.string() })),
  /** Earlier releases tell none. */
  lineage: lineage.optional(),
});
export type About = z.infer<typeof about>;

export const ABOUT = procedure('about', nothing, shape(about), LIMITS.handshakeMs);

/** Of the node and every other member, with null for one that does not answer. */
export const SECRETS_IN_FORCE = procedure(
  'secrets-in-force',
  nothing,
  shape(
    z.object({
      nodes: z.array(z.object({ name: nodeName, secrets: heldSecrets.nullable() })),
      /** One that only sends to this site has no addresses. */
      sites: z.array(z.object({ name: nodeName, peers: z.array(z.string()) })),
    }),
  ),
  2 * LIMITS.handshakeMs,
);

interface Parts {
  readonly config: Config;
  readonly peers: Peers;
  readonly roster: Roster;
  readonly replica: Replica;
  readonly keyring: Keyring;
  readonly tokens: Tokens;
  readonly sites?: Sites;
  readonly siteSettings: string;
}

export function serveAbout({
  config,
  peers,
  roster,
  replica,
  keyring,
  tokens,
  sites,
  siteSettings,
}: Parts): void {
  const describe = (): About => ({
    stateDir: config.stateDir,
    http: config.http,
    siteSettings,
    contentBytes: replica.totals.bytes,
    secrets: keyring.secrets.map((secret) => ({
      fingerprint: fingerprintOf(secret),
      tokenIdleMs: tokens.idleMs(apiToken(secret)),
    })),
    problems: peers.announcement.problems.length,
    members: roster.others.map(({ name, address }) => ({ name, address })),
    lineage: peers.announcement.lineage,
  });
  peers.serve(ABOUT, () => ({ body: describe() }));
  peers.guests.serve(ABOUT, () => ({ body: describe() }));

  peers.guests.serve(SECRETS_IN_FORCE, async () => {
    const others = roster.others.map(async ({ name }) => {
      const reply = await peers
        .get(name)
        ?.connection.request(ABOUT, { body: null })
        .catch(() => undefined);
      return { name, secrets: reply?.body.secrets ?? null };
    });
    const remotes = config.site?.remotes ?? [];
    const incoming = (sites?.names ?? [])
      .filter((name) => !remotes.some((remote) => remote.name === name))
      .map((name) => ({ name, peers: [] }));
    const nodes = [{ name: config.name, secrets: describe().secrets }, ...(await Promise.all(others))];
    return { body: { nodes, sites: [...remotes, ...incoming] } };
  });
}
