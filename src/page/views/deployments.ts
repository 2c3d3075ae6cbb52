import type { GridAnswer, GridRow } from '../answers.js';
import { h, type Child, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { bytes, listed, number, shortened } from '../words.js';
import { icon, STATES, stateMark, type ShownState } from './marks.js';
import { actButton, button, facts, message, name, note, pagerOf, section, time } from './parts.js';
import { rollBackDeployment } from './rollback.js';

/** With more nodes, or on such a screen, a cell has room only for its shape. */
const MOST_WORDED_NODES = 6;
export const NARROW = matchMedia('(max-width: 60rem)');
const MOST_NAMED = 12;
const ORDER = Object.keys(STATES) as ShownState[];

type Column = GridAnswer['nodes'][number];
interface Shown {
  readonly node: string;
  readonly state: ShownState;
  readonly reason: string | null;
}

function cellsOf(row: GridRow, columns: readonly Column[]): Shown[] {
  const own = new Map(row.cells.map((cell) => [cell.node, cell]));
  return columns.map(({ name: node, rest }) => {
    const { state, reason } = own.get(node) ?? rest;
    return { node, reason, state: state === 'deployed' && row.type === null ? 'absent' : state };
  });
}

/** The nodes that have one state for one reason, the worst first. */
function grouped(cells: readonly Shown[]): (Shown & { readonly nodes: string[] })[] {
  const groups = new Map<string, Shown & { readonly nodes: string[] }>();
  for (const cell of cells) {
    const key = `${cell.state} ${cell.reason ?? ''}`;
    const group = groups.get(key) ?? { ...cell, nodes: [] };
    groups.set(key, group);
    group.nodes.push(cell.node);
  }
  return [...groups.values()].sort((a, b) => ORDER.indexOf(a.state) - ORDER.indexOf(b.state));
}

function details(scene: Scene, row: GridRow, cells: readonly Shown[]): Child {
  const { type, size, revision } = row;
  return [
    h(
      'p',
      {},
      facts(
        name(row.name),
        type ?? 'not in the cluster',
        size !== null && bytes(size),
        revision && [`changed by revision ${revision.number}, `, time(revision.time)],
        row.expires && ['expires ', time(row.expires, true)],
      ),
    ),
    h(
      'dl',
      { class: 'states' },
      grouped(cells).map(({ state, reason, nodes }) => [
        h('dt', {}, stateMark(state)),
        h('dd', {}, listed(nodes, MOST_NAMED), reason && [': ', message(reason)]),
      ]),
    ),
    type && actButton(scene, 'Roll back this deployment…', () => rollBackDeployment(scene, row.name)),
  ];
}

function rows(scene: Scene, row: GridRow, cells: readonly Shown[]): View {
  const { choices, changed } = scene;
  const open = choices.deployments.has(row.name);
  const toggle = () => {
    if (!choices.deployments.delete(row.name)) choices.deployments.add(row.name);
    changed();
  };
  const [worst] = grouped(cells);
  const why = (worst?.state === 'failed' || worst?.state === 'stuck') && [
    `${listed(worst.nodes)}: `,
    message(shortened(worst.reason ?? '', 300)),
  ];
  const below = open ? details(scene, row, cells) : why;
  const deployed = cells.filter(({ state }) => state === 'deployed').length;
  return h(
    'tbody',
    { key: row.name, class: open && 'open' },
    h(
      'tr',
      {},
      h(
        'th',
        { scope: 'row' },
        button([icon('chevron'), name(row.name)], toggle, { 'aria-expanded': String(open), title: row.name }),
        row.expires && h('span', { class: 'tag' }, 'expires ', time(row.expires, true)),
      ),
      h('td', { class: 'figure' }, `${deployed}/${cells.length}`),
      h('td', { class: 'figure last-change' }, row.revision && String(row.revision.number)),
      cells.map(({ node, state }) =>
        h(
          'td',
          { key: node, class: `cell ${STATES[state][0]}`, title: `${node}: ${STATES[state][1]}` },
          stateMark(state),
        ),
      ),
    ),
    below && h('tr', { class: 'below' }, h('td', { colspan: cells.length + 3 }, h('div', {}, below))),
  );
}

function table(scene: Scene): Child {
  const { nodes, deployments: page } = scene.grid;
  const many = nodes.length > MOST_WORDED_NODES;
  const rank = ({ wrong, rest }: Column) => {
    if (wrong > 0 || rest.state === 'stuck') return 0;
    return rest.state === 'unreachable' ? 1 : 2;
  };
  const columns = many ? nodes.toSorted((a, b) => rank(a) - rank(b)) : nodes;
  const lines = page.map((row) => ({ row, cells: cellsOf(row, columns) }));
  const shown = new Set(lines.flatMap(({ cells }) => cells.map(({ state }) => state)));
  const heading = (text: string, kind?: string) => h('th', { scope: 'col', class: kind }, text);
  return h(
    'div',
    { class: many || NARROW.matches ? 'grid dense' : 'grid' },
    h(
      'div',
      { class: 'scroller', tabindex: 0, role: 'group', 'aria-label': 'Deployments by node' },
      h(
        'table',
        { 'aria-labelledby': 'deployments-title' },
        h(
          'thead',
          {},
          h(
            'tr',
            {},
            heading('Deployment'),
            heading('Nodes', 'figure'),
            heading('Rev.', 'figure last-change'),
            columns.map(({ name: node }) =>
              h('th', { key: node, scope: 'col', class: 'cell', title: node }, h('bdi', {}, node)),
            ),
          ),
        ),
        lines.map(({ row, cells }) => rows(scene, row, cells)),
      ),
    ),
    h(
      'p',
      { class: 'legend', 'aria-hidden': 'true' },
      ORDER.filter((state) => shown.has(state)).map(stateMark),
    ),
  );
}

export function deployments(scene: Scene): View {
  const { grid, feed, status } = scene;
  const total = status.content.deployments;
  const oninput = (event: Event) => feed.grid.filter({ name: (event.target as HTMLInputElement).value });
  const empty =
    total === 0
      ? 'None. Put one in the content directory of any node, or run "deploysync deploy".'
      : 'None has such a name.';
  return section(
    'deployments',
    'Deployments',
    [
      facts(
        grid.wrong > 0 && `${number(grid.wrong)} out of step`,
        grid.moving > 0 && `${number(grid.moving)} under way`,
        grid.matching < total
          ? `${number(grid.matching)} of ${number(total)} match`
          : `${number(total)} in all`,
      ),
      h('input', {
        type: 'search',
        placeholder: 'Filter by name',
        'aria-label': 'Filter deployments by name',
        maxlength: 255,
        oninput,
      }),
    ],
    grid.deployments.length > 0 ? table(scene) : note(grid.matching > 0 ? 'No more.' : empty),
    pagerOf('deployments', feed.grid),
  );
}
