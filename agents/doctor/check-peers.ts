import { lookup } from 'node:dns/promises';
import { networkInterfaces } from 'node:os';
import type { Guests } from '../../src/cluster/membership/guests.js';
import { isWildcard, overLoopback, splitAddress } from '../../src/cluster/transport/network.js';
import { isLoopback } from '../../src/http/access.js';
import { codeOf, messageOf } from '../../src/base/errors.js';
import { samePatterns } from '../../src/repository/ignore-rules.js';
import type { Config } from '../config/check-config.js';
import { describeSettings } from '../settings.js';
import { sameSecrets } from '../visits/about.js';
import { whyNoVisit } from '../visits/visiting.js';
import { callOn, membersAnswering, type Seen } from './call-on.js';
import { checkHistory } from './check-history.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, note, problem, refusal } = findingsOf('peers');
/** Clocks further apart than this do not count as agreeing when cluster time is set. */
const CLOCK_TOLERANCE_MS = 2_000;

type Examined = Config & Pick<Seen, 'siteSettings'> & { readonly immutable: boolean };

interface Target {
  readonly address: string;
  /** The remote site that it should be of. */
  readonly site?: string;
  /** Of a member that is no seed. */
  readonly name?: string;
}

type Outcome = Target & ({ seen: Seen } | { seen?: undefined; error: unknown });

const addressesOf = async (host: string) =>
  (await lookup(host, { all: true }).catch(() => [])).map(({ address }) => address);

/** `peers` may list this node, whose agent need not be running. */
async function isOwnAddress(address: string, { listen, advertise }: Config): Promise<boolean> {
  if (address === listen || address === advertise) return true;
  const [given, own] = [splitAddress(address), splitAddress(listen)];
  if (given.port !== own.port) return false;
  const found = await addressesOf(given.host);
  if (!isWildcard(own.host)) return (await addressesOf(own.host)).some((each) => found.includes(each));
  const local = Object.values(networkInterfaces()).flatMap((each = []) => each.map((entry) => entry.address));
  return found.some((each) => isLoopback(each) || local.includes(each));
}

function describeFailure({ address, name, site }: Target, error: unknown, linked: Seen['members']): Finding {
  const who = (name === undefined ? address : `${name} (${address})`) + (site ? ` of site ${site}` : '');
  if (codeOf(error) === 'wrong-secret' || codeOf(error) === 'mismatch') {
    const text = `${who}: ${messageOf(error)}`;
    return text.includes('; ')
      ? refusal(text)
      : problem(text, 'give the address that its agent has as "listen", not "http"');
  }
  const message = `cannot reach ${who}: ${whyNoVisit(error)}`;
  if (linked.some((member) => member.name === name || member.address === address))
    return note(
      `${message}; it has connected to this node, which is enough`,
      'set its "advertise", or open its port',
    );
  if (['ENOTFOUND', 'EAI_AGAIN'].includes(codeOf(error) ?? ''))
    return problem(message, 'correct the name, or add it to DNS or /etc/hosts');
  const gone = name === undefined ? '' : `; if it is gone for good, run "deploysync retire ${name}"`;
  return problem(
    message,
    `start its agent, with a "listen" that is not loopback, and open that port in the firewall${gone}`,
  );
}

/** The entries of a list such as "a: 1, b: 2" that the other lacks. */
const beyond = (settings: string, other: string) =>
  settings
    .split(', ')
    .filter((entry) => !other.split(', ').includes(entry))
    .join(', ') || 'the default';

function* compareMember(config: Config, who: string, { cluster, identity }: Seen): Generator<Finding> {
  if (cluster !== config.cluster) {
    yield problem(
      `${who} is of cluster "${cluster}", and this node of "${config.cluster}"`,
      'correct "cluster" or "peers"',
    );
    return;
  }
  if (identity.name === config.name)
    yield problem(`${who} has this node's name`, 'give one of the two another "name"');
  const [policy, site] = [describeSettings(config), config.site?.name ?? null];
  if (identity.site !== site) {
    yield problem(
      `${who} is of site ${identity.site ?? '(none)'}, and this node of ${site ?? '(none)'}`,
      'give every node of a cluster the same "site", and list other sites under site.remotes',
    );
  }
  if (identity.policy !== policy) {
    yield problem(
      `${who} has (${beyond(identity.policy, policy)}), and this node (${beyond(policy, identity.policy)})`,
      'give every node the same settings, and restart those that change',
    );
  }
  if (!samePatterns(identity.ignore, config.ignore)) {
    yield problem(
      `${who} ignores ${JSON.stringify(identity.ignore)}, and this node ${JSON.stringify(config.ignore)}`,
      'give every node the same "ignore", in the same order',
    );
  }
  if (!samePatterns(identity.sharedPaths ?? [], config.sharedPaths)) {
    yield problem(
      `${who} shares ${JSON.stringify(identity.sharedPaths ?? [])}, and this node ${JSON.stringify(config.sharedPaths)}`,
      'give every node the same "sharedPaths", in the same order',
    );
  }
}

function* compare(config: Examined, { address, site }: Target, seen: Seen): Generator<Finding> {
  const who = `${seen.identity.name} (${address})`;
  const differences = site === undefined ? [...compareMember(config, who, seen)] : [];
  if (site !== undefined && seen.identity.site !== site) {
    differences.push(
      problem(
        `${who} is listed for site ${site}, but is of ${seen.identity.site ?? 'no site'}`,
        'correct site.remotes here, or site.name there',
      ),
    );
  } else if (site !== undefined && seen.siteSettings !== config.siteSettings) {
    differences.push(
      problem(
        `${who} of site ${site} has (${beyond(seen.siteSettings, config.siteSettings)}), and this site (${beyond(config.siteSettings, seen.siteSettings)})`,
        'give every site the same; until then they exchange nothing',
      ),
    );
  }
  if (!sameSecrets(seen.secrets, config.secrets)) {
    differences.push(
      note(`${who} shares a secret, but is at another step of a rotation`, 'see "deploysync secret status"'),
    );
  }
  yield* differences;
  if (differences.length === 0)
    yield ok(site ? `${who} of site ${site} has the secret` : `${who} has the secret and the same settings`);
}

function checkClocks(visited: readonly Seen[]): Finding[] {
  const clocks = findingsOf('clocks');
  const offsets = new Map(
    visited.map(({ identity, clockOffsetMs }) => [identity.instance, { ...identity, clockOffsetMs }]),
  );
  const wrong = [...offsets.values()].filter(
    ({ clockOffsetMs }) => Math.abs(clockOffsetMs) > CLOCK_TOLERANCE_MS,
  );
  if (offsets.size > 0 && wrong.length === 0)
    return [
      clocks.ok(
        `the largest offset is ${Math.max(...visited.map((seen) => Math.abs(seen.clockOffsetMs)))} ms`,
      ),
    ];
  return wrong.map(({ name, clockOffsetMs }) =>
    clocks.problem(
      `the clock of ${name} is ${Math.round(Math.abs(clockOffsetMs) / 1000)} s ${clockOffsetMs > 0 ? 'ahead of' : 'behind'} this one`,
      'run NTP on both, as with "timedatectl set-ntp true"',
    ),
  );
}

/** Visits the seeds, the members that they know of, and the remote sites. */
export async function checkPeers(config: Examined, guests: Guests, own: Seen | undefined) {
  const visit = (target: Target): Promise<Outcome> =>
    callOn(guests, target.address).then(
      (seen) => ({ ...target, seen }),
      (error: unknown) => ({ ...target, error }),
    );
  const seeds = [...new Set(config.peers)].map(async (address) =>
    (await isOwnAddress(address, config)) ? [] : visit({ address }),
  );
  const remotes = (config.site?.remotes ?? []).flatMap(({ name, peers }) =>
    peers.map((address) => visit({ address, site: name })),
  );
  const first = (await Promise.all([...seeds, ...remotes])).flat();

  const fellows = [own, ...first.map(({ site, seen }) => (site ? undefined : seen))].filter(
    (seen): seen is Seen => seen?.cluster === config.cluster,
  );
  const known = new Set([config.name, ...fellows.map(({ identity }) => identity.name)]);
  const members = new Map(
    fellows.flatMap((seen) => seen.members).map(({ name, address }) => [name, address]),
  );
  const others = [...members]
    .filter(([name, address]) => !known.has(name) && !config.peers.includes(address))
    .map(([name, address]) => visit({ name, address }));
  const outcomes = [...first, ...(await Promise.all(others))].filter(
    ({ seen }) => !seen || seen.identity.instance !== own?.identity.instance,
  );

  const answering: string[] =
    own && outcomes.some(({ seen, site }) => !seen && !site)
      ? await membersAnswering(guests, overLoopback(config.listen)).catch(() => [])
      : [];
  const linked = own?.members.filter(({ name }) => answering.includes(name)) ?? [];
  const findings = outcomes.flatMap((outcome) =>
    outcome.seen
      ? [...compare(config, outcome, outcome.seen)]
      : describeFailure(outcome, outcome.error, linked),
  );
  const ofThisCluster = outcomes.flatMap(({ seen, site }) =>
    !site && seen?.cluster === config.cluster ? seen : [],
  );
  findings.push(...(await checkHistory(config, config.immutable, own, ofThisCluster)));
  if (outcomes.length === 0) findings.push(ok('there are none to check'));
  const distant = outcomes.find(({ address }) => !isLoopback(splitAddress(address).host));
  if (distant && config.advertise === undefined && isLoopback(splitAddress(config.listen).host)) {
    findings.push(
      problem(
        `this node listens on ${config.listen}, where ${distant.address} cannot reach it`,
        `set "listen: 0.0.0.0:${splitAddress(config.listen).port}"`,
      ),
    );
  }
  return {
    findings: [...findings, ...checkClocks(outcomes.flatMap(({ seen }) => seen ?? []))],
    clusterBytes: Math.max(0, ...fellows.map(({ contentBytes }) => contentBytes)),
  };
}
