import { acknowledge, order } from '../acts.js';
import type { ConflictEntry } from '../answers.js';
import type { Act } from '../desk.js';
import { h, type Child, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { bytes, counted, listed, number } from '../words.js';
import { mark } from './marks.js';
import { actButton, facts, name, pagedList, section, time } from './parts.js';

type Version = ConflictEntry['versions'][number];

const WORDS = {
  done: 'Resolved',
  unchanged: { tone: 'good', text: 'Resolved: the live version stays.' },
} as const;

function consequenceOf(version?: Version): string {
  if (!version) return ' stays as it is on every node, and the conflict is closed.';
  if (version.type === 'removed') return ` is removed on every node, as it was on ${version.node}.`;
  return ` becomes on every node what ${version.node} last had in a conflict.`;
}

/** With no version, what is live stays. */
function resolve({ client }: Scene, { path, deployment }: ConflictEntry, version?: Version): Act {
  const body = version ? { path, use: version.node } : { path, keepLive: true };
  const whole =
    version &&
    path !== deployment &&
    h(
      'p',
      {},
      'The rest of ',
      name(deployment),
      ` becomes as it was on ${version.node} too, unless policy.conflictScope is file.`,
    );
  return {
    question: version ? `Use the version from ${version.node}?` : 'Keep the live version?',
    verb: 'Resolve',
    explain: () => [h('p', {}, name(path), consequenceOf(version)), whole],
    doing: 'Resolving the conflict…',
    failed: 'Could not resolve the conflict',
    run: (progress) => order(client, 'conflicts/resolve', body, WORDS, progress),
  };
}

function versionLine(version: Version, winner: string, act?: Child): View {
  const { node, won, type, size, hash } = version;
  return h(
    'li',
    { class: 'with-button' },
    h(
      'div',
      {},
      facts(
        [h('strong', {}, node), won && [' ', h('span', { class: 'tag' }, winner)]],
        size === undefined ? type : bytes(size),
        hash && h('code', {}, hash.slice(0, 8)),
        time(version.time),
      ),
    ),
    act,
  );
}

function openConflict(scene: Scene, conflict: ConflictEntry): View {
  const { id, path, versions } = conflict;
  const choice = (label: string, version?: Version) =>
    actButton(scene, `${label}…`, () => resolve(scene, conflict, version), {
      'aria-label': `${label}: ${listed([path])}`,
    });
  return h(
    'li',
    { key: id },
    h('p', {}, name(path)),
    h(
      'ul',
      { class: 'versions' },
      versions.map((version) =>
        versionLine(
          version,
          'stayed live',
          version.won ? choice('Keep live') : choice(`Use ${version.node}`, version),
        ),
      ),
    ),
    !versions.some(({ won }) => won) && choice('Keep live'),
  );
}

export function openConflicts(scene: Scene): Child {
  const { status, feed } = scene;
  if (status.openConflicts === 0) return null;
  const entries = feed.openConflicts.body?.conflicts.map((conflict) => openConflict(scene, conflict));
  return section(
    'open-conflicts',
    'Open conflicts',
    facts(`${number(status.openConflicts)} for you to rule on`),
    pagedList('open conflicts', feed.openConflicts, entries, 'None.'),
  );
}

function loss(scene: Scene, { id, path, lost, time: at }: ConflictEntry): View {
  const { path: first = path, files = 0, nodes = [] } = lost ?? {};
  const act = (): Act => ({
    question: 'Acknowledge this conflict?',
    verb: 'Acknowledge',
    explain: () =>
      h('p', {}, name(first), ' stays off the servers, and is no longer a problem. The kept copies stay.'),
    doing: 'Acknowledging the conflict…',
    failed: 'Could not acknowledge the conflict',
    run: () => acknowledge(scene.client, first),
  });
  return h(
    'li',
    { key: id, class: 'with-button' },
    h(
      'div',
      {},
      h('p', {}, name(first)),
      facts(counted(files, 'file'), `kept on ${listed(nodes)}`, time(at)),
    ),
    actButton(scene, 'Acknowledge…', act, { 'aria-label': `Acknowledge: ${listed([first])}` }),
  );
}

export function losses(scene: Scene): Child {
  const { status, feed } = scene;
  if (!status.problems.some(({ code }) => code === 'conflict-loss')) return null;
  const entries = feed.losses.body?.conflicts.map((conflict) => loss(scene, conflict));
  return section(
    'losses',
    'Taken off the servers',
    facts('by conflicts; if these are uploads, list their directory under sharedPaths'),
    pagedList('conflicts that took files off the servers', feed.losses, entries, 'None.'),
  );
}

const STATES = {
  open: mark('warning', 'Open'),
  settled: mark('good', 'Settled'),
  resolved: mark('good', 'Resolved'),
};

const pastConflict = ({ id, path, state, policy, outcome, versions, time: at }: ConflictEntry): View =>
  h(
    'li',
    { key: id },
    h('p', {}, STATES[state], ' ', name(path)),
    h(
      'ul',
      { class: 'versions' },
      versions.map((version) => versionLine(version, state === 'open' ? 'stayed live' : 'won')),
    ),
    facts(`policy ${policy}`, outcome !== 'chosen' && outcome, time(at)),
  );

export function conflicts({ feed: { conflicts: list } }: Scene): View {
  const empty = 'None. A conflict is two changes to one file, each made without seeing the other.';
  return section(
    'conflicts',
    'Conflicts',
    null,
    pagedList('conflicts', list, list.body?.conflicts.map(pastConflict), empty),
  );
}
