import type { CellState, Status } from '../answers.js';
import { h, type Child, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { duration, listed } from '../words.js';
import { mark, STATES, stateMark } from './marks.js';
import { button, facts, message, section } from './parts.js';

type Member = Status['members'][number];

const FEW_NODES = 10;
/** Less is what a round trip can account for. */
const NOTABLE_OFFSET_MS = 1_000;

const NODE_STATES: Record<Member['state'], View> = {
  degraded: mark('bad', 'Degraded', 'triangle'),
  foreign: mark('bad', 'Foreign history', 'slash'),
  unreachable: mark('warning', 'Unreachable', 'slash'),
  syncing: mark('moving', 'Syncing'),
  'in-sync': mark('good', 'In sync'),
};
const ORDER = Object.keys(NODE_STATES) as Member['state'][];

function node({ name, role, state, revision, clockOffsetMs }: Member): View {
  const offsetMs = clockOffsetMs ?? 0;
  return h(
    'li',
    { key: name, class: state },
    h('div', {}, h('bdi', {}, name), ' ', role !== 'member' && h('span', { class: 'tag' }, role)),
    ' ',
    facts(
      NODE_STATES[state],
      revision !== null && `rev. ${revision}`,
      Math.abs(offsetMs) >= NOTABLE_OFFSET_MS &&
        `clock ${duration(Math.abs(offsetMs))} ${offsetMs > 0 ? 'ahead' : 'behind'}`,
    ),
  );
}

export function nodes({ status: { members }, choices, changed }: Scene): View {
  // A few nodes keep their places. Of many, those that are wrong must not be among the hidden.
  const many = members.length > FEW_NODES;
  const rank = ({ state, role }: Member) => (role === 'master' ? -1 : ORDER.indexOf(state));
  const sorted = many ? members.toSorted((a, b) => rank(a) - rank(b)) : members;
  const counts = ORDER.map((state) => {
    const { length } = members.filter((member) => member.state === state);
    return length > 0 && `${length} ${state.replace('-', ' ')}`;
  });
  const toggle = () => {
    choices.allNodes = !choices.allNodes;
    changed();
  };
  return section(
    'nodes',
    'Nodes',
    [
      facts(...counts),
      many && button(choices.allNodes ? 'Show fewer' : `Show all ${members.length}`, toggle),
    ],
    h('ul', { class: 'nodes' }, sorted.slice(0, choices.allNodes ? Infinity : FEW_NODES).map(node)),
  );
}

const TURNS: readonly CellState[] = [
  'deployed',
  'failed',
  'stuck',
  'checking',
  'applying',
  'fetching',
  'waiting',
  'unreachable',
];
const MOST_NAMED = 12;

export function rollout({ status, grid, feed }: Scene): Child {
  if (!status.rollout) return null;
  const groups = TURNS.map((state) => ({
    state,
    group: grid.nodes.filter(({ turn }) => turn?.state === state),
  }));
  const revision = feed.revisions.body?.revisions.find(({ id }) => id === status.revision?.id);
  return section(
    'rollout',
    `Rollout of revision ${status.rollout.revision}`,
    revision && facts(h('bdi', { class: 'clipped' }, revision.message), `from ${revision.origin}`),
    h(
      'div',
      { class: 'bar', 'aria-hidden': 'true' },
      groups.map(({ state, group }) => group.map(() => h('span', { class: STATES[state][0] }))),
    ),
    h(
      'dl',
      { class: 'states' },
      groups.map(({ state, group }) => {
        const reason = group[0]?.turn?.reason;
        return (
          group.length > 0 && [
            h('dt', {}, state === 'deployed' ? mark('good', 'Healthy') : stateMark(state)),
            h(
              'dd',
              {},
              listed(
                group.map(({ name }) => name),
                MOST_NAMED,
              ),
              reason && [': ', message(reason)],
            ),
          ]
        );
      }),
    ),
  );
}
