import type { RevisionEntry } from '../answers.js';
import { h, type Child, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { listed, shortened } from '../words.js';
import { changeList, readChanges } from './changes.js';
import { icon, mark } from './marks.js';
import { actButton, button, facts, message, pagedList, section, time } from './parts.js';
import { rollBackTo } from './rollback.js';

/** Who has checked it. That a revision stands says nothing of that. */
function evidenceOf({ state, evidence: { passed, failed, unchecked } }: RevisionEntry): Child[] {
  const nobody = passed.length + failed.length === 0;
  if (nobody) return [state === 'healthy' && mark('quiet', 'Unchecked', 'question')];
  return [
    passed.length > 0 && `passed on ${listed(passed)}`,
    failed.length > 0 && `failed on ${listed(failed)}`,
    unchecked.length > 0 && `unchecked on ${listed(unchecked)}`,
  ];
}

function entry(scene: Scene, revision: RevisionEntry): View {
  const { id, number, origin, cause, commit, state, reason, minor } = revision;
  const { choices, status, changed } = scene;
  const changes = choices.changes.get(id);
  const current = id === status.revision?.id;
  const ontoggle = (event: Event) => {
    if (!(event.target as HTMLDetailsElement).open) choices.changes.delete(id);
    else if (!choices.changes.has(id)) choices.changes.set(id, readChanges(scene, id));
    changed();
  };
  return h(
    'li',
    { key: id, class: current && 'current' },
    h(
      'details',
      { ontoggle, open: changes !== undefined },
      h(
        'summary',
        {},
        h('span', { class: 'number' }, String(number)),
        ' ',
        h(
          'span',
          { class: 'gist' },
          h('bdi', {}, changes ? revision.message : shortened(revision.message, 160)),
          ' ',
          facts(
            state === 'rolled-back' && mark('bad', 'Rolled back'),
            state === 'rolling-out' && mark('moving', 'Rolling out'),
            state === 'healthy' && current && mark('good', 'Current'),
            state === 'superseded' && mark('quiet', 'Superseded'),
            minor && mark('quiet', minor === 'data' ? 'Data' : 'Bookkeeping'),
            ...(minor && revision.evidence.passed.length + revision.evidence.failed.length === 0
              ? []
              : evidenceOf(revision)),
            `${cause} from ${origin}`,
            commit?.slice(0, 10),
            time(revision.time),
          ),
        ),
        icon('chevron'),
      ),
      changes &&
        h(
          'div',
          {},
          reason !== null && h('p', {}, message(reason)),
          revision.evidence.whyUnchecked?.map(({ nodes, reason: why }) =>
            h('p', {}, `Unchecked on ${listed(nodes)}: `, message(why)),
          ),
          changeList(changes),
          state === 'healthy' &&
            !current &&
            !minor &&
            actButton(scene, `Roll back to revision ${number}…`, () => rollBackTo(scene, revision)),
        ),
    ),
  );
}

export function revisions(scene: Scene): View {
  const list = scene.feed.revisions;
  const entries = list.body?.revisions.map((revision) => entry(scene, revision));
  const { choices } = scene;
  const toggle = () => {
    choices.releasesOnly = !choices.releasesOnly;
    list.filter({ minor: String(!choices.releasesOnly) });
  };
  const isMixed = choices.releasesOnly || list.body?.revisions.some(({ minor }) => minor) === true;
  return section(
    'revisions',
    'Revisions',
    isMixed && button(choices.releasesOnly ? 'Show data too' : 'Show only releases', toggle),
    pagedList('revisions', list, entries, 'None yet.', 'timeline'),
  );
}
