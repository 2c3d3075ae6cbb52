import { order } from '../acts.js';
import type { RevisionEntry } from '../answers.js';
import type { Act } from '../desk.js';
import { h } from '../dom.js';
import type { Scene } from '../scene.js';
import { listed } from '../words.js';
import { changeList, readChanges } from './changes.js';
import { name } from './parts.js';

const WORDS = {
  done: 'Rolled back',
  unchanged: { tone: 'quiet', text: 'Nothing changed: the cluster has that content already.' },
} as const;

const rollback = ({ client }: Scene, body: object) => ({
  verb: 'Roll back',
  doing: 'Rolling back…',
  failed: 'Could not roll back',
  // A proxy might cut off a request that waited for the whole rollout.
  run: (progress: (text: string) => void) =>
    order(client, 'rollback', { ...body, wait: false }, WORDS, progress),
});

export function rollBackTo(scene: Scene, { id, number }: RevisionEntry): Act {
  const from = scene.status.revision?.id;
  const changes = readChanges(scene, id, from);
  return {
    ...rollback(scene, { revision: id }),
    question: `Roll back to revision ${number}?`,
    explain: () => [
      h(
        'p',
        {},
        'Every node gets the content of that revision, except what has expired since. Shared paths stay as they are. This makes a new revision, so you can come back.',
      ),
      changeList(changes),
      scene.feed.status?.revision?.id !== from &&
        h(
          'p',
          { role: 'alert' },
          h('strong', {}, 'A newer revision has come since this list was made. It would be undone too.'),
        ),
    ],
  };
}

export const rollBackDeployment = (scene: Scene, deployment: string): Act => ({
  ...rollback(scene, { deployment }),
  question: `Roll back ${listed([deployment])}?`,
  explain: () =>
    h(
      'p',
      {},
      'Every node gets ',
      name(deployment),
      ' as it was before its last release; if that release added it, it is removed. This makes a new revision, so you can come back.',
    ),
});
