import type { Log } from '../../base/log.js';
import type { ProblemCode, Problems } from '../../base/problems.js';
import type { Clock } from '../../base/clock.js';
import { followersOf, type Peer, type Peers } from './peers.js';
import { areForeign, foundingOf, mustGiveWay } from './precedence.js';

type Candidate = Pick<Peer, 'identity' | 'announcement'>;

const claims = ({ identity, announcement }: Candidate) => announcement.master === identity.name;

const lists = ({ announcement }: Candidate, problem: ProblemCode) =>
  announcement.problems.some(({ code }) => code === problem);
const cannotStore = (candidate: Candidate) =>
  (['disk-full', 'io-error', 'disk-failed'] as const).some((code) => lists(candidate, code));
/** An election changes no rule, as long as a node with the last master's settings is left. */
const unfit = (candidate: Candidate) => cannotStore(candidate) || lists(candidate, 'policy-mismatch');

/** More nodes, then the higher revision number, then the lower name. While a cluster moves to or from etcd, its choice comes first. */
function best(first: Candidate, ...others: Candidate[]): string {
  const rank = (a: Candidate, b: Candidate) =>
    Number(b.identity.fenced) - Number(a.identity.fenced) ||
    b.announcement.groupSize - a.announcement.groupSize ||
    (b.announcement.head?.number ?? 0) - (a.announcement.head?.number ?? 0) ||
    (a.identity.name < b.identity.name ? -1 : 1);
  return others.reduce((winner, other) => (rank(winner, other) <= 0 ? winner : other), first).identity.name;
}

export interface Ballot {
  readonly self: Candidate;
  readonly peers: readonly Candidate[];
  /** This node has looked for a sitting master long enough. */
  readonly mayClaim: boolean;
  /** It still waits for a better node to claim. */
  readonly patient: boolean;
}

/**
 * Whom a node should follow, or null to wait. Two nodes may answer differently: two masters are a
 * partition, which ends in a merge.
 */
export function chooseMaster({ self, peers, mayClaim, patient }: Ballot): string | null {
  const masters = peers.filter(claims);
  // A master must store what it commits, so one with a full or failing disk would stop everybody's deploys.
  if (
    claims(self) &&
    cannotStore(self) &&
    peers.some((peer) => !cannotStore(peer) && peer.announcement.master === self.identity.name)
  )
    return null;
  if (claims(self)) return best(self, ...masters);
  // A follower stays put, so that two masters who meet compare group sizes that hold still.
  if (masters.some(({ identity }) => identity.name === self.announcement.master))
    return self.announcement.master;
  if (masters[0]) return best(masters[0], ...masters.slice(1));
  if (!mayClaim) return null;
  if (!patient) return self.identity.name;
  if (peers.some(({ announcement }) => announcement.master !== null)) return null;
  const all = [self, ...peers];
  const [first = self, ...rest] =
    [unfit, cannotStore]
      .map((worse) => all.filter((node) => !worse(node)))
      .find((nodes) => nodes.length > 0) ?? all;
  return best(first, ...rest) === self.identity.name ? self.identity.name : null;
}

/**
 * `chooseMaster` where histories may be unrelated. A node that must give way follows a master that prevails.
 * Otherwise it leaves out the peers that are foreign to it, and those that are about to give way.
 */
export function chooseByHistory(ballot: Ballot): string | null {
  const { self, peers } = ballot;
  const prevailing = peers.filter((peer) => claims(peer) && mustGiveWay(self, peer));
  if (prevailing.some(({ identity }) => identity.name === self.announcement.master))
    return self.announcement.master;
  if (prevailing[0]) return best(prevailing[0], ...prevailing.slice(1));
  // A copy on an empty node would make a history shared that is about to give way.
  const rivals = foundingOf(self) === undefined ? peers : [self];
  // A master that etcd has chosen does not step down, and takes a history from its followers.
  const givesWay = (peer: Candidate) =>
    !peer.identity.fenced && rivals.some((rival) => mustGiveWay(peer, rival));
  return chooseMaster({
    ...ballot,
    peers: peers.filter((peer) => !areForeign(self, peer) && !givesWay(peer)),
  });
}

export interface ElectionParts {
  readonly peers: Peers & { readonly discovered: boolean };
  readonly coordinator: { masterFor(ballot: Ballot): string | null };
  readonly clock: Clock;
  readonly failureTimeoutMs: number;
  readonly problems: Problems;
  readonly log: Log;
}

/** Keeps the announced master current. */
export function runElection({
  peers,
  coordinator,
  clock,
  failureTimeoutMs,
  problems,
  log,
}: ElectionParts): void {
  let hadMasterAtMs = clock.monotonic();
  let agreedAtMs = clock.monotonic();
  let ranAtMs = clock.monotonic();
  let wokeAtMs = -Infinity;
  const announce = peers.claim('master', 'groupSize');
  peers.onChange(() => {
    const now = clock.monotonic();
    if (now - ranAtMs > failureTimeoutMs / 2) wokeAtMs = now;
    ranAtMs = now;
    const before = peers.announcement.master;
    if (before !== null) hadMasterAtMs = now;
    const chosen = coordinator.masterFor({
      self: { identity: peers.identity, announcement: peers.announcement },
      peers: peers.all(),
      mayClaim: peers.discovered,
      patient: now - hadMasterAtMs < failureTimeoutMs,
    });
    // etcd has one master for all histories, and the nodes that are foreign to it have none.
    const kin = peers.all().filter((peer) => !areForeign(peers, peer));
    const master =
      chosen === peers.identity.name || kin.some(({ identity }) => identity.name === chosen) ? chosen : null;
    const own = master === peers.identity.name;
    // After a pause the followers may have left, and counting them would unseat the master that they chose.
    const counts = own && now - wokeAtMs > failureTimeoutMs / 3;
    announce({ master, groupSize: counts ? 1 + followersOf(peers).length : 1 });
    if (master !== before && master !== null)
      log.info({ master }, own ? 'this node is the master' : 'following the master');

    const stray = kin.find(
      ({ announcement }) =>
        announcement.master !== master &&
        !announcement.problems.some(({ code }) => code === 'etcd-unreachable'),
    );
    if (!stray || master === null) agreedAtMs = now;
    if (stray && now - agreedAtMs > 3 * failureTimeoutMs) {
      const message = `${stray.identity.name} follows ${stray.announcement.master ?? 'nobody'}, and this node ${master ?? ''}; let every node reach every other's advertised address`;
      problems.report('election', 'other-master', message);
    } else problems.clear('election');
  }, 'elect');
}
