import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import { relatedPeers, type Peers } from '../cluster/membership/peers.js';
import type { Member } from '../member/member.js';
import { PROGRESS, type Progress, type ProgressQuestion } from '../member/progress.js';
import type { Replica } from '../repository/index/replica.js';
import type { Revision } from '../repository/index/revision.js';

export interface NodeReport {
  readonly name: string;
  /** `rolled-back`: it is on the last healthy content again, or never left it. */
  readonly state: Progress['state'] | 'rolled-back' | 'unreachable';
  readonly reason: string | null;
}

/** How a revision stands on every node. The first two states will change; the others are final. */
export interface Report {
  readonly revision: { readonly id: string; readonly number: number; readonly message: string };
  /** `incomplete`: the revision stands, but a reachable node does not hold it or is not healthy. */
  readonly state: 'rolling-out' | 'rolling-back' | 'healthy' | 'incomplete' | 'rolled-back';
  readonly reason: string | null;
  readonly nodes: readonly NodeReport[];
}

export interface ReportParts {
  readonly peers: Peers;
  readonly foreign: ForeignNodes;
  readonly replica: Replica;
  readonly member: Member;
}

const FINAL = new Set(['healthy', 'failed', 'stuck', 'unreachable']);

async function askAll(
  { peers, foreign, member }: ReportParts,
  question: ProgressQuestion,
): Promise<NodeReport[]> {
  const lost = { state: 'unreachable', reason: null } as const;
  const names = new Set([
    ...foreign.members.flatMap(({ name }) => (peers.get(name) ? [] : name)),
    ...relatedPeers(peers).map(({ identity }) => identity.name),
  ]);
  const others = Array.from(names, async (name): Promise<NodeReport> => {
    const reply = await peers
      .get(name)
      ?.connection.request(PROGRESS, { body: question })
      .catch(() => null);
    // One that is connected and slow to answer is asked again.
    return { name, ...(reply?.body ?? (peers.get(name) ? { state: 'fetching', reason: null } : lost)) };
  });
  const all = [{ name: peers.identity.name, ...member.progress(question) }, ...(await Promise.all(others))];
  return all.sort((a, b) => a.name.localeCompare(b.name, 'en', { numeric: true }));
}

/** Asks every node. `deployments` are those to ask about, if not the ones that the revision changed. */
export async function reportOn(
  parts: ReportParts,
  revision: Revision,
  deployments = revision.deployments,
): Promise<Report> {
  const { history, trial } = parts.replica;
  const { id, number, message } = revision;
  // Read before asking: if the trial ends meanwhile, the answers are not about its outcome.
  const undoing = history.undoing(id);
  const onTrial = trial.rollout?.revision === id;
  const nodes = await askAll(parts, {
    revision: (undoing ?? revision).id,
    deployments: deployments && [...deployments],
  });
  const settled = !onTrial && nodes.every(({ state }) => FINAL.has(state));
  const heading = { revision: { id, number, message } };
  if (undoing) {
    const back = nodes.map((node) =>
      node.state === 'healthy' ? { ...node, state: 'rolled-back' as const } : node,
    );
    return {
      ...heading,
      state: settled ? 'rolled-back' : 'rolling-back',
      reason: undoing.undoes?.reason ?? null,
      nodes: back,
    };
  }
  const reasons = nodes.flatMap(({ name, reason }) => (reason === null ? [] : `${name}: ${reason}`));
  for (const later of history.outlines()) {
    if (later.number <= number) break;
    const losers = (later.hasLosers && history.get(later.id)?.losers) || [];
    for (const { deployment, reason } of losers.filter(({ versions }) => versions.includes(id)))
      reasons.push(`revision ${later.number} has replaced ${deployment} again: ${reason}`);
  }
  if (!settled) return { ...heading, state: 'rolling-out', reason: null, nodes };
  return {
    ...heading,
    state: reasons.length > 0 ? 'incomplete' : 'healthy',
    reason: reasons.slice(0, 3).join('; ') || null,
    nodes,
  };
}
