import { download } from '../acts.js';
import type { DecisionEntry, KeptEntry, Status } from '../answers.js';
import { h, type Child, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { bytes, listed, number } from '../words.js';
import { mark } from './marks.js';
import { actButton, facts, message, name, pagedList, pager, section, time } from './parts.js';

const PROBLEMS_PER_PAGE = 8;

/** One entry for what several nodes list alike; those of degraded nodes first. */
function gathered({ problems: all, members }: Status) {
  const degraded = new Set(members.flatMap((member) => (member.state === 'degraded' ? member.name : [])));
  const groups = new Map<string, Status['problems'][number] & { nodes: string[]; grave: boolean }>();
  for (const problem of all) {
    const key = JSON.stringify([problem.code, problem.path, problem.message]);
    const group = groups.get(key) ?? { ...problem, nodes: [], grave: true };
    groups.set(key, group);
    group.nodes.push(problem.node);
    group.grave &&= degraded.has(problem.node);
  }
  return [...groups].sort(([, a], [, b]) => Number(b.grave) - Number(a.grave));
}

export function problems({ status, choices, changed }: Scene): Child {
  const all = gathered(status);
  if (all.length === 0) return null;
  const last = Math.ceil(all.length / PROBLEMS_PER_PAGE) - 1;
  const page = Math.min(choices.problemPage, last);
  const entries = all
    .slice(page * PROBLEMS_PER_PAGE, (page + 1) * PROBLEMS_PER_PAGE)
    .map(([key, problem]) =>
      h(
        'li',
        { key },
        h(
          'p',
          {},
          mark('warning', problem.code),
          ' ',
          problem.path !== null && name(problem.path),
          ' ',
          facts(`on ${listed(problem.nodes, 6)}`),
        ),
        h('p', {}, message(problem.message)),
      ),
    );
  return section(
    'problems',
    'Problems',
    facts(`${number(status.problems.length)} listed`),
    h('ol', { class: 'entries' }, entries),
    pager('problems', page, page < last, (by) => {
      choices.problemPage = page + by;
      changed();
    }),
  );
}

const OCCASIONS = { join: 'at a join', merge: 'at a merge', live: 'a live change', site: 'another site' };

const decision = ({ time: at, node, occasion, kind, path, accepted, reason }: DecisionEntry): View =>
  h(
    'li',
    {},
    h(
      'p',
      {},
      accepted ? mark('good', 'Accepted') : mark('warning', 'Rejected', 'slash'),
      ` the ${kind} of `,
      name(path),
    ),
    h('p', {}, 'Because ', message(reason)),
    facts(`from ${node}`, OCCASIONS[occasion], time(at)),
  );

export function decisions({ feed: { decisions: list } }: Scene): View {
  const empty = 'None. The policy decides when a node joins, or a partition heals, with differences.';
  return section(
    'decisions',
    'Decisions',
    null,
    pagedList('decisions', list, list.body?.decisions.map(decision), empty),
  );
}

function keptEntry(scene: Scene, entry: KeptEntry): View {
  const act = () => ({
    question: `Download ${listed([entry.path])}`,
    verb: 'Download',
    doing: `Downloading ${listed([entry.path])}…`,
    failed: `Could not download ${listed([entry.path])}`,
    run: () => download(scene.client, entry),
  });
  return h(
    'li',
    { key: entry.id, class: 'with-button' },
    h(
      'div',
      {},
      h('p', {}, name(entry.path)),
      h('p', {}, message(entry.reason)),
      facts(entry.type, bytes(entry.size), time(entry.time)),
    ),
    actButton(scene, 'Download', act, { 'aria-label': `Download ${listed([entry.path])}` }),
  );
}

export function kept(scene: Scene): View {
  const list = scene.feed.kept;
  const entries = list.body?.kept.map((entry) => keptEntry(scene, entry));
  return section(
    'kept',
    `Kept on ${scene.status.node}`,
    facts('each node lists its own'),
    pagedList(
      'kept content',
      list,
      entries,
      'Nothing. Local content that the cluster rejects or reverts is set aside here.',
    ),
  );
}
