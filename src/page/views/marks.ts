import type { CellState, Rollout } from '../answers.js';
import { h, type View } from '../dom.js';
import type { Tone } from '../verdict.js';

const RING = 'M8 1.75a6.25 6.25 0 1 0 0 12.5a6.25 6.25 0 0 0 0-12.5z';

/** Each state has a shape of its own, so that none rests on colour. */
const SHAPES = {
  tick: 'M3 8.5l3.25 3.25L13 4.5',
  cross: `${RING}M5.75 5.75l4.5 4.5M10.25 5.75l-4.5 4.5`,
  triangle: 'M8 2l6.5 11.5h-13zM8 6.5v3M8 11.6v.01',
  pause: 'M5.5 3.5v9M10.5 3.5v9',
  slash: `${RING}M3.75 12.25l8.5-8.5`,
  question: 'M5.25 5.5a2.75 2.75 0 1 1 4 2.45c-.8.4-1.25 1-1.25 1.9M8 12.9v.01',
  pencil: 'M2.75 13.25l.75-3.25l7.25-7.25l2.5 2.5l-7.25 7.25z',
  clock: `${RING}M8 4.75V8l2.25 1.5`,
  arrow: 'M8 2.5v8M4.5 7.25L8 10.75l3.5-3.5M3.5 13.5h9',
  turn: 'M13.25 8a5.25 5.25 0 1 1-1.9-4.05M12 1.5v3H9',
  pulse: 'M1.5 8h3l2-4.5l3 9l2-4.5h3',
  dash: 'M4 8h8',
  chevron: 'M6 3.5L10.5 8L6 12.5',
};
type Shape = keyof typeof SHAPES;

export const icon = (shape: Shape, tone?: Tone): View =>
  h(
    'svg',
    { class: `icon ${tone ?? shape}`, viewBox: '0 0 16 16', 'aria-hidden': 'true' },
    h('path', { d: SHAPES[shape] }),
  );

const TONE_SHAPES: Record<Tone, Shape> = {
  good: 'tick',
  moving: 'turn',
  warning: 'triangle',
  bad: 'cross',
  quiet: 'dash',
};

export const toneIcon = (tone: Tone): View => icon(TONE_SHAPES[tone], tone);

export const mark = (tone: Tone, word: string, shape = TONE_SHAPES[tone]): View =>
  h('span', { class: `mark ${tone}` }, icon(shape, tone), h('span', { class: 'word' }, word));

/** `absent`: as in the cluster, it is not there. */
export type ShownState = CellState | 'absent';

export const STATES: Record<ShownState, readonly [Tone, word: string, Shape]> = {
  failed: ['bad', 'Failed', 'cross'],
  stuck: ['bad', 'Stuck', 'triangle'],
  held: ['warning', 'Removal held', 'pause'],
  unreachable: ['quiet', 'Unreachable', 'slash'],
  maintenance: ['quiet', 'In maintenance', 'pause'],
  unknown: ['quiet', 'No answer', 'question'],
  editing: ['moving', 'Local edit', 'pencil'],
  waiting: ['quiet', 'Waiting its turn', 'clock'],
  fetching: ['moving', 'Fetching', 'arrow'],
  applying: ['moving', 'Applying', 'turn'],
  checking: ['moving', 'Checking health', 'pulse'],
  deployed: ['good', 'Deployed', 'tick'],
  absent: ['quiet', 'Not there', 'dash'],
};

export const stateMark = (state: ShownState): View => mark(...STATES[state]);

/** A node's part in a rollout, from the furthest along to the least. */
export const STEPS: Record<Rollout['nodes'][number]['step'], readonly [Tone, word: string, Shape]> = {
  passed: ['good', 'Passed', 'tick'],
  unchecked: ['quiet', 'Deployed, unchecked', 'question'],
  failed: STATES.failed,
  unhealthy: ['warning', 'Was already unhealthy', 'triangle'],
  blocked: STATES.stuck,
  restoring: ['moving', 'Returning to service', 'turn'],
  checking: STATES.checking,
  switching: ['moving', 'Switching', 'turn'],
  draining: ['moving', 'Draining', 'clock'],
  staged: ['moving', 'Staged', 'clock'],
  staging: ['moving', 'Staging', 'arrow'],
  prechecking: ['moving', 'Checking before its turn', 'pulse'],
  queued: STATES.waiting,
  waiting: STATES.waiting,
  maintenance: STATES.maintenance,
  unreachable: STATES.unreachable,
};
