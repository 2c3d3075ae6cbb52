import type { z } from 'zod';
import type { Peers } from '../cluster/membership/peers.js';
import type { Member } from '../member/member.js';
import type { Controls } from '../release/controls.js';
import { byName, evidenceOf, nodesWith, resultOf, shownOutcome } from '../release/evidence.js';
import type { Notice } from '../release/release-log.js';
import type { Releases } from '../release/releases.js';
import type { Replica } from '../repository/index/replica.js';
import { sequenceOf } from '../repository/version.js';
import type { lastChange, notice, rolloutEntry } from './release-schemas.js';
import type { Sent } from './shapes.js';

export interface ReleaseStatusParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly releases: Releases;
  readonly controls: Controls;
  readonly member: Member;
}

export type RolloutEntry = Sent<typeof rolloutEntry>;

const MOST_DEPLOYMENTS = 100;

// Not that of shapes.ts, whose schemas the agent would then load at its start.
const iso = (ms: number) => new Date(ms).toISOString();

export function describeNotice(given: Notice | null): z.infer<typeof notice> | null {
  return given && { ...given, time: iso(given.time), until: given.until === null ? null : iso(given.until) };
}

/** Oldest first. */
export function describeRollouts({
  peers,
  replica,
  releases,
}: Omit<ReleaseStatusParts, 'controls' | 'member'>): RolloutEntry[] {
  return replica.rollouts.terms.map(({ id, canary }) => {
    const [revision, progress, pause] = [
      replica.history.get(id),
      releases.progressOf(id),
      releases.gate.pauseOf(id),
    ];
    const nodeOf = (name: string): Omit<RolloutEntry['nodes'][number], 'name'> => {
      const result = resultOf(progress, name);
      if (result) return { step: shownOutcome(result), reason: result.reason ?? result.whyUnchecked ?? null };
      if (releases.log.maintenanceOf(name)) return { step: 'maintenance', reason: null };
      const node = name === peers.identity.name ? peers : peers.get(name);
      const turn = node?.announcement.service.turns.find((each) => each.id === id);
      if (!turn || turn.step === 'done') return { step: node ? 'waiting' : 'unreachable', reason: null };
      return { step: turn.step, reason: turn.reason };
    };
    return {
      revision: sequenceOf(id),
      id,
      origin: revision?.origin ?? '',
      message: revision?.message ?? '',
      time: revision ? iso(revision.time) : null,
      deployments: replica.rollouts.deploymentsOf(id).slice(0, MOST_DEPLOYMENTS),
      canary: progress.promoted ? null : canary,
      waitingFor: pause === 'recovery' ? null : pause,
      admitted: progress.admitted,
      failed: nodesWith(progress, 'failed'),
      evidence: evidenceOf(progress),
      nodes: releases.gate.members.sort(byName).map((name) => ({ name, ...nodeOf(name) })),
    };
  });
}

const OWN_CAUSES = new Set(['edit', 'deploy', 'undeploy', 'import', 'rollback', 'resolve']);

export function describeLastChange(parts: ReleaseStatusParts): z.infer<typeof lastChange> | null {
  const { peers, replica, releases, controls, member } = parts;
  const { name } = peers.identity;
  const held = peers.announcement.problems.find(
    ({ code }) => code === 'removals-held' || code === 'no-majority',
  );
  const waiting = controls.queued.find(({ node, cause }) => node === name && OWN_CAUSES.has(cause));
  if (waiting)
    return {
      state: 'waiting',
      revision: null,
      reason: `${waiting.deployments.join(', ')}: ${waiting.reason}`,
    };
  if (held) return { state: 'waiting', revision: null, reason: held.message };
  const latest = replica.history
    .outlines()
    .find(
      ({ origin, cause, undoes, request }) =>
        origin === name && OWN_CAUSES.has(cause) && (!undoes || request),
    );
  const rejection = member.sender.rejection.value;
  if (rejection && rejection.number >= (latest?.number ?? 0))
    return { state: 'rejected', revision: null, reason: rejection.reason };
  if (!latest) return null;
  const reason = replica.history.undoing(latest.id)?.undoes?.reason ?? null;
  return { state: releases.fateOf(latest.id), revision: latest.number, reason };
}
