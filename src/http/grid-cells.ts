import type { Announcement } from '../cluster/schemas.js';
import type { Rollout } from '../repository/index/trial.js';
import { deploymentOf } from '../repository/path.js';
import { degrades, type Problem } from '../base/problems.js';
import type { Backlog } from './grid-backlog.js';

/** From the worst to the best. */
export const CELL_STATES = [
  'failed',
  'stuck',
  'held',
  'unreachable',
  'unknown',
  'editing',
  'waiting',
  'fetching',
  'applying',
  'checking',
  'deployed',
] as const;
export type CellState = (typeof CELL_STATES)[number];

export interface Cell {
  readonly state: CellState;
  readonly reason: string | null;
}

/** One node's column: the deployments that stand out, and the state of all the others. */
export interface Column {
  readonly cells: ReadonlyMap<string, Cell>;
  readonly rest: Cell;
}

/** What the node that draws the grid knows of the revisions. */
export interface Revisions {
  /** The master's, which this node may have yet to receive. */
  readonly head: string | null;
  readonly rollout: Rollout | null;
  /** Null if they are too many to name, or history does not tell. */
  changedBy(revision: string): readonly string[] | null;
  changedSince(revision: string): readonly string[] | null;
}

export const cellOf = (state: CellState, reason: string | null = null): Cell => ({ state, reason });

/** These will not pass without an operator. */
export const isWrong = ({ state }: Cell): boolean =>
  state === 'failed' || state === 'stuck' || state === 'held';

/** Each keeps every change from the node, though it names no path. */
const OBSTACLES = [
  'sync-failed',
  'disk-full',
  'io-error',
  'mutable-master',
  'etcd-unreachable',
  'master-unreachable',
];

/** How far a node is with the revision on trial. */
export function turnOf(name: string, { attempt, head }: Announcement, rollout: Rollout): Cell {
  const own = attempt?.revision === rollout.revision ? attempt : null;
  const failure = rollout.failures.find(({ node }) => node === name);
  if (own?.stage === 'healthy') return cellOf('deployed');
  if (own?.stage === 'failed' || own?.stage === 'unhealthy') return cellOf('failed', own.reason);
  if (failure) return cellOf('failed', failure.reason);
  if (own?.stage === 'left-out') return cellOf('stuck', own.reason);
  if (own?.stage === 'checking') return cellOf('checking');
  if (head?.id !== rollout.revision) return cellOf('fetching');
  return cellOf(own || rollout.admitted.includes(name) ? 'applying' : 'waiting');
}

function cellFor(problem: Problem, path: string): Cell | null {
  const { code, message } = problem;
  const reason = path.includes('/') ? `${path}: ${message}` : message;
  if (degrades(problem)) return cellOf(code === 'vetoed' ? 'failed' : 'stuck', reason);
  return code === 'open-for-writing' || code === 'unsettled' ? cellOf('editing', reason) : null;
}

/** The column of a node within reach. It is pure, and its cost follows what is out of place. */
export function columnOf(
  name: string,
  announcement: Announcement,
  backlog: Backlog | null,
  revisions: Revisions,
): Column {
  const { head, attempt, problems, ready } = announcement;
  const cells = new Map<string, Cell>();
  let rest = cellOf('deployed');
  // The later a mark is made, the more it says.
  const mark = (deployments: readonly string[] | null, cell: Cell) => {
    if (deployments === null) rest = cell;
    for (const deployment of deployments ?? []) cells.set(deployment, cell);
  };
  const obstacle = problems.find(({ code, path }) => path === null && OBSTACLES.includes(code));
  const underWay = (state: CellState, reason: string | null = null) =>
    obstacle ? cellOf('stuck', obstacle.message) : cellOf(state, reason);

  const { rollout } = revisions;
  const onTrial = rollout && revisions.changedBy(rollout.revision);
  if (!backlog) mark(null, cellOf('unknown', 'the node is connected, but slow to answer'));
  else if (!ready) mark(null, underWay('applying'));
  if (backlog && (!rollout || onTrial)) mark(backlog.pending.names, underWay('applying'));
  if (backlog && backlog.pending.count > backlog.pending.names.length) mark(null, underWay('applying'));
  if ((head?.id ?? null) !== revisions.head) {
    const missed = head && revisions.changedSince(head.id);
    mark(
      missed,
      underWay('fetching', missed ? null : 'the node lacks the latest revision, which may change this'),
    );
  }
  if (ready) mark(backlog?.offered.names ?? [], cellOf('editing', 'its edit waits for the master'));

  if (rollout) {
    const turn = turnOf(name, announcement, rollout);
    mark(onTrial, turn.state === 'fetching' ? underWay('fetching') : turn);
  } else if (attempt?.stage === 'checking') mark(revisions.changedBy(attempt.revision), cellOf('checking'));
  if (attempt?.stage === 'unhealthy' && problems.some(({ code }) => code === 'unhealthy'))
    mark(revisions.changedBy(attempt.revision), cellOf('failed', attempt.reason));

  // Backwards, since those that degrade the node are listed first.
  for (const problem of problems.toReversed()) {
    if (problem.path === null) continue;
    const cell = cellFor(problem as Problem, problem.path);
    if (cell) mark([deploymentOf(problem.path)], cell);
  }
  mark(backlog?.held.names ?? [], cellOf('held', 'it was removed there, and the removal waits for a ruling'));
  return { cells, rest };
}
