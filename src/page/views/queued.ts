import { abort } from '../acts.js';
import type { Status } from '../answers.js';
import type { Act } from '../desk.js';
import { h, type Child, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { listed, number } from '../words.js';
import { actButton, facts, message, note, section } from './parts.js';

type Change = Status['queued'][number];

const MOST_SHOWN = 20;

const subjectOf = ({ cause, deployments }: Change) =>
  deployments.length > 0 ? `${cause} of ${listed(deployments)}` : cause;

const abortAct = ({ client, status }: Scene, change: Change): Act => ({
  question: `Abort the ${subjectOf(change)}?`,
  verb: 'Abort',
  explain: () =>
    h(
      'p',
      {},
      change.cause === 'edit'
        ? `${change.node} keeps a copy of the edit, and goes back to the cluster's version.`
        : 'The change is not made, and whoever is waiting for it gets an error.',
    ),
  doing: 'Aborting…',
  failed: `Could not abort the ${subjectOf(change)}`,
  run: (progress) => abort(client, status.node, change.id, progress),
});

const entry = (scene: Scene, change: Change): View =>
  h(
    'li',
    { key: change.id, class: 'with-button' },
    h(
      'div',
      {},
      h('p', {}, h('bdi', {}, subjectOf(change)), ' ', facts(`from ${change.node}`)),
      h('p', {}, message(change.reason)),
    ),
    actButton(scene, 'Abort…', () => abortAct(scene, change), {
      'aria-label': `Abort the ${subjectOf(change)}`,
    }),
  );

export function queued(scene: Scene): Child {
  const all = scene.status.queued;
  if (all.length === 0) return null;
  return section(
    'queued',
    'Queued changes',
    facts(`${number(all.length)} waiting`),
    h(
      'ol',
      { class: 'entries' },
      all.slice(0, MOST_SHOWN).map((change) => entry(scene, change)),
    ),
    all.length > MOST_SHOWN && note('"deploysync rollout status" lists the others.'),
  );
}
