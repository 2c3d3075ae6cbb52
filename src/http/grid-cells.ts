import type { Announcement } from '../cluster/schemas.js';
import type { Progress } from '../cluster/release-schemas.js';
import { resultOf } from '../release/evidence.js';
import { OBSTACLES, stateAt } from '../release/node-report.js';
import { deploymentOf } from '../repository/path.js';
import { degrades, type Problem } from '../base/problems.js';
import type { Backlog } from './grid-backlog.js';

/** From the worst to the best. */
export const CELL_STATES = [
  'failed',
  'stuck',
  'held',
  'unreachable',
  'maintenance',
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
  /** Oldest first. */
  readonly rollouts: readonly Progress[];
  /** Null if they are too many to name, or history does not tell. */
  changedBy(revision: string): readonly string[] | null;
  changedSince(revision: string): readonly string[] | null;
}

export const cellOf = (state: CellState, reason: string | null = null): Cell => ({ state, reason });

/** These will not pass without an operator. */
export const isWrong = ({ state }: Cell): boolean =>
  state === 'failed' || state === 'stuck' || state === 'held';

/** How far a node is with a rollout. */
export function turnOf(name: string, { service, rollouts }: Announcement, progress: Progress): Cell {
  const result = resultOf(progress, name);
  if (result) return result.reason === null ? cellOf('deployed') : cellOf('failed', result.reason);
  const turn = service.turns.find(({ id }) => id === progress.id);
  if (turn?.step === 'blocked') return cellOf('stuck', turn.reason);
  if (turn) return cellOf(stateAt(turn.step));
  return cellOf(rollouts.open.some(({ id }) => id === progress.id) ? 'waiting' : 'fetching');
}

function cellFor(problem: Problem, path: string): Cell | null {
  const { code, message } = problem;
  const reason = path.includes('/') ? `${path}: ${message}` : message;
  if (code === 'unhealthy') return cellOf('failed', reason);
  if (degrades(problem)) return cellOf(code === 'vetoed' ? 'failed' : 'stuck', reason);
  return code === 'open-for-writing' || code === 'unsettled' || code === 'change-waiting'
    ? cellOf('editing', reason)
    : null;
}

/** The column of a node within reach. It is pure, and its cost follows what is out of place. */
export function columnOf(
  name: string,
  announcement: Announcement,
  backlog: Backlog | null,
  revisions: Revisions,
): Column {
  const { head, service, problems, ready } = announcement;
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

  const { rollouts } = revisions;
  if (!backlog) mark(null, cellOf('unknown', 'the node is connected, but slow to answer'));
  else if (!ready) mark(null, underWay('applying'));
  if (backlog && rollouts.every(({ id }) => revisions.changedBy(id)))
    mark(backlog.pending.names, underWay('applying'));
  if (backlog && backlog.pending.count > backlog.pending.names.length) mark(null, underWay('applying'));
  if ((head?.id ?? null) !== revisions.head) {
    const missed = head && revisions.changedSince(head.id);
    mark(
      missed,
      underWay('fetching', missed ? null : 'the node lacks the latest revision, which may change this'),
    );
  }
  if (ready) mark(backlog?.offered.names ?? [], cellOf('editing', 'its edit waits for the master'));

  for (const { kind, step, revision } of service.turns)
    if (kind !== 'rollout' && stateAt(step) === 'checking')
      mark(revisions.changedBy(revision) ?? [], cellOf('checking'));
  for (const progress of rollouts) {
    const turn = turnOf(name, announcement, progress);
    mark(revisions.changedBy(progress.id), turn.state === 'fetching' ? underWay('fetching') : turn);
  }

  // Backwards, since those that degrade the node are listed first.
  for (const problem of problems.toReversed()) {
    if (problem.path === null) continue;
    const cell = cellFor(problem as Problem, problem.path);
    if (cell) mark([deploymentOf(problem.path)], cell);
  }
  mark(backlog?.held.names ?? [], cellOf('held', 'it was removed there, and the removal waits for a ruling'));
  return { cells, rest };
}
