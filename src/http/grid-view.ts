import { z } from 'zod';
import type { ForeignNodes } from '../cluster/membership/foreign-nodes.js';
import { relatedPeers } from '../cluster/membership/peers.js';
import { count } from '../cluster/schemas.js';
import { isLive, typeOf } from '../repository/item.js';
import { sequenceOf } from '../repository/version.js';
import type { Releases } from '../release/releases.js';
import { Backlogs, type BacklogParts } from './grid-backlog.js';
import { CELL_STATES, cellOf, columnOf, isWrong, turnOf, type Cell, type Column } from './grid-cells.js';
import { GridRows } from './grid-rows.js';
import { nextCursor, pageOfList } from './paging.js';
import { iso, isoTime, itemType } from './shapes.js';

export interface GridParts extends BacklogParts {
  readonly releases: Releases;
  readonly foreign: ForeignNodes;
}

const MOST_HELD_NAMED = 100;
const cell = z.object({ state: z.enum(CELL_STATES), reason: z.string().nullable() });

const row = z.object({
  name: z.string(),
  type: itemType.nullable().describe('Null if the cluster does not hold it'),
  size: count.nullable().describe('Of a file'),
  revision: z.object({ number: count, time: isoTime }).nullable().describe('Its last change, if recent'),
  expires: isoTime.nullable(),
  cells: z.array(cell.extend({ node: z.string() })).describe('On a node that is not here, it is as `rest`'),
});

export const gridAnswer = z.object({
  nodes: z.array(
    z.object({
      name: z.string(),
      rest: cell.describe('The state of every deployment that has no cell for this node'),
      turn: cell.nullable().describe('Its part in the oldest rollout that is under way'),
      wrong: count.describe('Its cells that are failed, stuck or held'),
    }),
  ),
  deployments: z.array(row).describe('What is wrong first, then what is under way, then by name'),
  next: nextCursor,
  matching: count.describe('The rows of all pages'),
  wrong: count.describe('The deployments with a cell that is failed, stuck or held'),
  moving: count.describe('The other deployments with a cell that is not deployed'),
  worst: row.nullable().describe('The first with a cell that is failed or stuck, whatever the page'),
  held: z.array(z.object({ node: z.string(), count, deployments: z.array(z.string()) })),
  undone: z
    .object({ revision: count, reason: z.string() })
    .nullable()
    .describe('Set while the latest revision is the undoing of a failed one'),
});
export type GridAnswer = z.infer<typeof gridAnswer>;
export type GridRow = z.infer<typeof row>;

export interface GridQuestion {
  /** Only deployments whose name holds this, in either case. */
  readonly name: string;
  readonly cursor?: string;
  readonly limit: number;
}

const rankOf = ({ state }: Cell) => CELL_STATES.indexOf(state);
const RANK_OF_HELD = rankOf(cellOf('held'));

/** The deployments that are not simply in place on every node within reach, each with the rank of its worst cell. */
function outOfPlace(columns: Iterable<Column>): Map<string, number> {
  const ranks = new Map<string, number>();
  for (const { cells } of columns)
    for (const [name, each] of cells)
      if (each.state !== 'deployed') ranks.set(name, Math.min(rankOf(each), ranks.get(name) ?? Infinity));
  return new Map([...ranks].sort(([a, rankA], [b, rankB]) => rankA - rankB || (a < b ? -1 : 1)));
}

/** The state of every deployment on every node. It reads only the records of the rows that it gives. */
export class GridView {
  readonly #rows: GridRows;
  readonly #backlogs: Backlogs;

  constructor(private readonly parts: GridParts) {
    this.#rows = new GridRows(parts.replica, parts.peers, (id) => parts.releases.progressOf(id));
    this.#backlogs = new Backlogs(parts);
  }

  async answer({ name: wanted, ...query }: GridQuestion): Promise<GridAnswer> {
    const { peers, foreign, replica, releases } = this.parts;
    const reachable = await Promise.all(
      [peers, ...relatedPeers(peers)].map(async (node) => ({
        name: node.identity.name,
        announcement: node.announcement,
        backlog: await this.#backlogs.of(node),
      })),
    );
    const [rollout = null] = this.#rows.rollouts;
    const lost = { cells: new Map<string, Cell>(), rest: cellOf('unreachable') };
    const columns = new Map<string, Column & { turn?: Cell }>(
      foreign.members.map(({ name }) => [name, lost]),
    );
    for (const { name, announcement, backlog } of reachable)
      columns.set(name, {
        ...columnOf(name, announcement, backlog, this.#rows),
        turn: rollout ? turnOf(name, announcement, rollout) : undefined,
      });
    // Nothing reaches its directory, and nobody looks at what is in it.
    for (const name of columns.keys())
      if (releases.log.maintenanceOf(name))
        columns.set(name, { cells: new Map(), rest: cellOf('maintenance') });
    const nodes = [...columns].sort(([a], [b]) => a.localeCompare(b, 'en', { numeric: true }));

    const ranks = outOfPlace(columns.values());
    const part = wanted.toLowerCase();
    const matches = (name: string) => part === '' || name.toLowerCase().includes(part);
    const matching = [...ranks.keys()]
      .filter(matches)
      .concat(this.#rows.names.filter((name) => !ranks.has(name) && matches(name)));
    const end = (Number(query.cursor) || 0) + query.limit;
    const { entries, next } = pageOfList(query, matching.slice(0, end + 1));
    const wrong = [...ranks.values()].filter((rank) => rank <= RANK_OF_HELD).length;
    const [first] = ranks;
    const undoes = replica.head?.undoes;
    return {
      nodes: nodes.map(([name, { cells, rest, turn }]) => ({
        name,
        rest,
        turn: rollout && (turn ?? rest),
        wrong: [...cells.values()].filter(isWrong).length,
      })),
      deployments: entries.map((name) => this.#rowOf(name, nodes)),
      next,
      matching: matching.length,
      wrong,
      moving: ranks.size - wrong,
      worst: first && first[1] < RANK_OF_HELD ? this.#rowOf(first[0], nodes) : null,
      held: reachable.flatMap(({ name: node, backlog }) =>
        backlog?.held.count
          ? { node, count: backlog.held.count, deployments: backlog.held.names.slice(0, MOST_HELD_NAMED) }
          : [],
      ),
      undone: undoes ? { revision: sequenceOf(undoes.id), reason: undoes.reason } : null,
    };
  }

  #rowOf(name: string, nodes: readonly [string, Column][]): GridRow {
    const { replica } = this.parts;
    const record = replica.get(name);
    const root = isLive(record) ? record : null;
    const change = this.#rows.lastChange(name);
    const expiry = replica.head?.expiries.find(({ deployment }) => deployment === name);
    return {
      name,
      type: root && typeOf(root),
      size: root?.size ?? null,
      revision: change ? { number: change.number, time: iso(change.time) } : null,
      expires: expiry ? iso(expiry.at) : null,
      cells: nodes.flatMap(([node, { cells }]) => {
        const own = cells.get(name);
        return own ? { node, ...own } : [];
      }),
    };
  }
}
