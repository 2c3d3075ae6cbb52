import type { Status } from '../answers.js';
import { h, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { duration } from '../words.js';
import { mark, STEPS } from './marks.js';
import { button, facts, message, section, time } from './parts.js';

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

const HEALTH: Record<Member['health'], View> = {
  healthy: mark('good', 'Server healthy', 'pulse'),
  unhealthy: mark('bad', 'Server unhealthy'),
  unchecked: mark('quiet', 'Server unchecked', 'question'),
};

/** A node in maintenance counts as syncing, though nothing reaches it. */
const shownState = ({ state, maintenance }: Member) => (maintenance && state === 'syncing' ? null : state);

function service({ state, health, inService, step }: Member): View[] {
  const known = state !== 'unreachable' && state !== 'foreign';
  return [
    HEALTH[health],
    step && step !== 'done' && mark(...STEPS[step]),
    known && !inService && facts('out of service'),
  ].map((line) => h('div', {}, line));
}

function node(member: Member): View {
  const { name, role, health, maintenance, revision, clockOffsetMs } = member;
  const state = shownState(member);
  const offsetMs = clockOffsetMs ?? 0;
  return h(
    'li',
    { key: name, class: health === 'unhealthy' ? health : state },
    h('div', {}, h('bdi', {}, name), ' ', role !== 'member' && h('span', { class: 'tag' }, role)),
    ' ',
    facts(
      state && NODE_STATES[state],
      maintenance && mark('warning', 'In maintenance', 'pause'),
      revision !== null && `rev. ${revision}`,
      Math.abs(offsetMs) >= NOTABLE_OFFSET_MS &&
        `clock ${duration(Math.abs(offsetMs))} ${offsetMs > 0 ? 'ahead' : 'behind'}`,
    ),
    service(member),
    maintenance &&
      h(
        'div',
        {},
        facts(
          maintenance.message !== null && message(maintenance.message),
          ['by ', h('bdi', {}, maintenance.by)],
          time(maintenance.time),
        ),
      ),
  );
}

export function nodes({ status: { members }, choices, changed }: Scene): View {
  // A few nodes keep their places. Of many, those that are wrong must not be among the hidden.
  const many = members.length > FEW_NODES;
  const rank = ({ state, role, health }: Member) => {
    if (role === 'master') return -2;
    return health === 'unhealthy' ? -1 : ORDER.indexOf(state);
  };
  const sorted = many ? members.toSorted((a, b) => rank(a) - rank(b)) : members;
  const count = (word: string, applies: (member: Member) => boolean) => {
    const { length } = members.filter(applies);
    return length > 0 && `${length} ${word}`;
  };
  const counts = [
    count('unhealthy', ({ health }) => health === 'unhealthy'),
    count('in maintenance', ({ maintenance }) => maintenance !== null),
    ...ORDER.map((state) => count(state.replace('-', ' '), (member) => shownState(member) === state)),
  ];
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
