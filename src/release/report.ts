import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import { relatedPeers, type Peers } from '../cluster/membership/peers.js';
import type { Pause } from '../cluster/release-schemas.js';
import type { Replica } from '../repository/index/replica.js';
import { contentOf, type Revision } from '../repository/index/revision.js';
import { sequenceOf } from '../repository/version.js';
import { byName, resultOf, type Evidence } from './evidence.js';
import { NODE_REPORT, type NodeAnswer, type NodeQuestion } from './node-report.js';
import type { Releases } from './releases.js';

export interface NodeReport extends Omit<NodeAnswer, 'state'> {
  readonly name: string;
  /** `rolled-back`: it is on the last healthy content again, or never left it. */
  readonly state: NodeAnswer['state'] | 'rolled-back' | 'unreachable';
  /** Its own check has passed on the content that the report is about, or after a rollback on what it went back to. */
  readonly checked: boolean;
}

/** How a revision stands on every node. The first two states will change; the others are final. */
export interface Report {
  readonly revision: { readonly id: string; readonly number: number; readonly message: string };
  /** `incomplete`: the revision stands, but a reachable node does not hold it or has failed it. */
  readonly state: 'rolling-out' | 'rolling-back' | 'healthy' | 'incomplete' | 'rolled-back';
  readonly reason: string | null;
  readonly waitingFor: Exclude<Pause['awaits'], 'recovery'> | null;
  /** After a rollback, the revision whose content the nodes have again. */
  readonly serving: number | null;
  readonly evidence: Evidence;
  readonly nodes: readonly NodeReport[];
}

export interface ReportParts {
  readonly peers: Peers;
  readonly foreign: ForeignNodes;
  readonly replica: Replica;
  readonly releases: Releases;
}

const UNDER_WAY = new Set(['fetching', 'waiting', 'applying', 'checking']);

async function askAll(
  { peers, foreign, releases }: ReportParts,
  question: NodeQuestion,
): Promise<NodeReport[]> {
  const names = new Set([
    peers.identity.name,
    ...foreign.members.flatMap(({ name }) => (peers.get(name) ? [] : name)),
    ...relatedPeers(peers).map(({ identity }) => identity.name),
  ]);
  const progress = releases.progressOf(question.revision);
  const ask = async (name: string) => {
    if (name === peers.identity.name) return releases.reportOnNode(question);
    const reply = await peers
      .get(name)
      ?.connection.request(NODE_REPORT, { body: question })
      .catch(() => null);
    // One that is connected and slow to answer is asked again.
    return (
      reply?.body ??
      ({ state: peers.get(name) ? 'fetching' : 'unreachable', step: null, reason: null } as const)
    );
  };
  const all = Array.from(names, async (name) => {
    const answer = await ask(name);
    const vanished =
      answer.state === 'unreachable' && progress.admitted.includes(name) && !resultOf(progress, name);
    return {
      name,
      ...answer,
      reason: vanished ? 'it went away in its turn, and may still be drained' : answer.reason,
      checked: answer.state === 'healthy',
    };
  });
  return (await Promise.all(all)).sort((a, b) => byName(a.name, b.name));
}

/** Why the revision stands on a later one's sufferance, or not at all. */
function laterLosses({ history }: Replica, { id, number }: Revision): string[] {
  return history.outlines().flatMap((later) => {
    const losers = (later.number > number && later.hasLosers && history.get(later.id)?.losers) || [];
    return losers
      .filter(({ versions }) => versions.includes(id))
      .map(
        ({ deployment, reason }) => `revision ${later.number} has replaced ${deployment} again: ${reason}`,
      );
  });
}

/** Asks every node. `deployments` are those to ask about, if not the ones that the revision changed. */
export async function reportOn(
  parts: ReportParts,
  revision: Revision,
  deployments = revision.deployments,
): Promise<Report> {
  const { replica, releases } = parts;
  const { id, number, message } = revision;
  // Read before asking: if the rollout ends meanwhile, the answers are not about its outcome.
  const isOwn =
    deployments === null ||
    (revision.deployments?.some((name) => deployments.includes(name)) ?? true) ||
    deployments === revision.deployments;
  const undoing = isOwn ? replica.history.undoing(id) : undefined;
  const fate = isOwn ? releases.fateOf(id) : 'healthy';
  const pause = releases.gate.pauseOf(id);
  const asked = await askAll(parts, {
    revision: (undoing ?? revision).id,
    isOwn,
    deployments: deployments && [...deployments],
  });
  const settled = fate !== 'rolling-out' && !asked.some(({ state }) => UNDER_WAY.has(state));
  const restate = (from: readonly string[], state: NodeReport['state']) =>
    asked.map((node) => (from.includes(node.state) ? { ...node, state } : node));
  const heading = {
    revision: { id, number, message },
    waitingFor: fate === 'rolling-out' && pause !== 'recovery' ? pause : null,
    evidence: releases.evidenceOf(revision),
  };
  if (undoing) {
    return {
      ...heading,
      state: settled ? 'rolled-back' : 'rolling-back',
      reason: undoing.undoes?.reason ?? null,
      serving: revision.previous === null ? null : sequenceOf(contentOf(undoing)),
      nodes: restate(['healthy', 'unchecked'], 'rolled-back'),
    };
  }
  // Programs that were written for clusters with no checks know only `healthy`.
  const nodes = releases.gate.anyChecks ? asked : restate(['unchecked'], 'healthy');
  if (!settled) return { ...heading, state: 'rolling-out', reason: null, serving: null, nodes };
  // A server that was failing anyway says nothing against it, as long as some node is well.
  const excused = asked.some(({ state }) => state === 'healthy' || state === 'unchecked');
  const unasked = !revision.gated && deployments === revision.deployments;
  const reasons = [
    ...asked.flatMap(({ name, state, reason }) =>
      reason === null || state === 'unreachable' || (state === 'unhealthy' && (excused || unasked))
        ? []
        : `${name}: ${reason}`,
    ),
    ...(fate === 'superseded' ? ['a later change took its place before any node could check it'] : []),
    ...laterLosses(replica, revision),
  ];
  const reason = reasons.slice(0, 3).join('; ') || null;
  return { ...heading, state: reason === null ? 'healthy' : 'incomplete', reason, serving: null, nodes };
}
