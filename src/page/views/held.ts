import { ruleOnHeld } from '../acts.js';
import type { GridAnswer } from '../answers.js';
import type { Act } from '../desk.js';
import { h, type Child } from '../dom.js';
import type { Scene } from '../scene.js';
import { counted, number } from '../words.js';
import { actButton, name, section } from './parts.js';

const removals = (all: GridAnswer['held']): Child =>
  all.map(({ node, count, deployments }) => [
    h('p', {}, `Removed on ${node}: ${counted(count, 'deployment')}.`),
    h(
      'ul',
      { class: 'names' },
      deployments.map((deployment) => h('li', {}, name(deployment))),
      count > deployments.length && h('li', {}, `and ${number(count - deployments.length)} more`),
    ),
  ]);

const RULINGS = {
  approve: {
    question: 'Remove these on every node?',
    verb: 'Remove everywhere',
    doing: 'Approving the removals…',
    consequence: 'No node will serve them any more. A rollback can bring them back.',
  },
  reject: {
    question: 'Put these back?',
    verb: 'Put back',
    doing: 'Rejecting the removals…',
    consequence: "The cluster's version of each returns to the node where it was removed.",
  },
};

function ruling({ client, feed }: Scene, kind: keyof typeof RULINGS): Act {
  const { consequence, ...words } = RULINGS[kind];
  return {
    ...words,
    // The ruling covers what is held when it arrives, so the list stays live.
    explain: () => [removals(feed.grid.body?.held ?? []), h('p', {}, consequence)],
    failed: `Could not ${kind} the removals`,
    run: () => ruleOnHeld(client, kind),
  };
}

export function held(scene: Scene): Child {
  if (scene.grid.held.length === 0) return null;
  return section(
    'held',
    'Held removals',
    h('span', { class: 'facts' }, 'Approve to remove them everywhere, or reject to put them back'),
    h(
      'div',
      { class: 'body' },
      removals(scene.grid.held),
      h(
        'div',
        { class: 'buttons' },
        actButton(scene, 'Reject…', () => ruling(scene, 'reject')),
        actButton(scene, 'Approve…', () => ruling(scene, 'approve')),
      ),
    ),
  );
}
