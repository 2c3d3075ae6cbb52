import { abort, promote } from '../acts.js';
import type { Rollout } from '../answers.js';
import type { Act } from '../desk.js';
import { h, type Child, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { listed } from '../words.js';
import { mark, STEPS } from './marks.js';
import { actButton, facts, message, section, time } from './parts.js';

const MOST_NAMED = 12;
const ORDER = Object.keys(STEPS) as (keyof typeof STEPS)[];

const WAITS = {
  promote: 'The canary is done. The other nodes keep the earlier version until you promote it.',
  checker: 'No node that can check it is available. It goes on when one is back.',
};

const subjectOf = ({ deployments }: Rollout) => h('bdi', {}, listed(deployments, MOST_NAMED));

const promoteAct = ({ client, status }: Scene, rollout: Rollout): Act => ({
  question: `Promote revision ${rollout.revision}?`,
  verb: 'Promote',
  explain: () => h('p', {}, 'The other nodes get this version of ', subjectOf(rollout), ', batch by batch.'),
  doing: `Promoting revision ${rollout.revision}…`,
  failed: `Could not promote revision ${rollout.revision}`,
  run: (progress) => promote(client, status.node, rollout.id, progress),
});

const abortAct = ({ client, status }: Scene, rollout: Rollout): Act => ({
  question: `Abort revision ${rollout.revision}?`,
  verb: 'Abort',
  explain: () =>
    h(
      'p',
      {},
      'The nodes that have it go back to the earlier version of ',
      subjectOf(rollout),
      ', batch by batch.',
    ),
  doing: `Aborting revision ${rollout.revision}…`,
  failed: `Could not abort revision ${rollout.revision}`,
  run: (progress) => abort(client, status.node, rollout.id, progress),
});

/** The nodes that are at one step for one reason. */
function grouped(nodes: Rollout['nodes']) {
  const groups = new Map<string, Rollout['nodes'][number] & { names: string[] }>();
  for (const node of nodes) {
    const key = `${node.step} ${node.reason ?? ''}`;
    const group = groups.get(key) ?? { ...node, names: [] };
    groups.set(key, group);
    group.names.push(node.name);
  }
  return [...groups.values()];
}

function card(scene: Scene, rollout: Rollout): View {
  const { id, revision, origin, canary, waitingFor } = rollout;
  const nodes = rollout.nodes.toSorted((a, b) => ORDER.indexOf(a.step) - ORDER.indexOf(b.step));
  return section(
    `rollout-${id}`,
    `Rollout of revision ${revision}`,
    facts(
      !rollout.deployments.every((name) => rollout.message.includes(name)) && subjectOf(rollout),
      h('bdi', { class: 'clipped' }, rollout.message),
      `from ${origin}`,
      canary !== null && `canary of ${canary}`,
      rollout.time && time(rollout.time),
    ),
    h(
      'div',
      { class: 'bar', 'aria-hidden': 'true' },
      nodes.map(({ step }) => h('span', { class: step === 'unchecked' ? step : STEPS[step][0] })),
    ),
    h(
      'div',
      { class: 'body' },
      h(
        'dl',
        { class: 'states' },
        grouped(nodes).map(({ step, reason, names }) => [
          h('dt', {}, mark(...STEPS[step])),
          h('dd', {}, listed(names, MOST_NAMED), reason && [': ', message(reason)]),
        ]),
      ),
      waitingFor && h('p', {}, WAITS[waitingFor]),
      h(
        'div',
        { class: 'buttons' },
        actButton(scene, 'Abort…', () => abortAct(scene, rollout)),
        canary !== null && actButton(scene, 'Promote…', () => promoteAct(scene, rollout)),
      ),
    ),
  );
}

export const rollouts = (scene: Scene): Child => scene.status.rollouts.map((each) => card(scene, each));
