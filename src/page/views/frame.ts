import { printable } from '../../../agents/printable.js';
import { h, type Child, type View } from '../dom.js';
import type { Page, Scene } from '../scene.js';
import { verdictOf, type Tone } from '../verdict.js';
import { bytes, counted } from '../words.js';
import { conflicts, losses, openConflicts } from './conflicts.js';
import { deployments } from './deployments.js';
import { dialog, notices, tokenForm } from './dialog.js';
import { freeze } from './freeze.js';
import { held } from './held.js';
import { decisions, kept, problems } from './lists.js';
import { mark, toneIcon } from './marks.js';
import { nodes } from './nodes.js';
import { button, facts, note, section, time } from './parts.js';
import { queued } from './queued.js';
import { sites, stores } from './remotes.js';
import { revisions } from './revisions.js';
import { rollouts } from './rollouts.js';

const MOST_FINDINGS = 6;

function sceneOf(page: Page): Scene | null {
  const { status, grid } = page.feed;
  return status && grid.body && { ...page, status, grid: grid.body };
}

function header({ feed, client, desk, changed }: Page): View {
  const { status, lost, live, locked } = feed;
  const forget = () => {
    client.forgetToken();
    feed.refresh();
    changed();
  };
  const link = live ? mark('good', 'Live', 'pulse') : mark('quiet', 'Every 5 s', 'clock');
  return h(
    'header',
    {},
    h('h1', {}, h('img', { src: 'page/icon.svg', alt: '' }), 'deploysync'),
    status &&
      facts(`cluster ${status.cluster}`, status.site && `site ${status.site}`, `as ${status.node} sees it`),
    status && h('span', { class: 'link' }, lost === null ? link : mark('bad', 'Not connected', 'slash')),
    status &&
      !locked &&
      (client.hasToken ? button('Forget token', forget) : button('Enter token', () => desk.ask())),
  );
}

function verdict({ status, grid, feed }: Scene): View {
  const [first, ...others] = verdictOf(status, grid);
  const { revision, content, master, policy } = status;
  const stale = feed.lost !== null;
  const tone = stale ? 'quiet' : first.tone;
  const sentence = `${stale ? `As of ${feed.seenAt.toLocaleTimeString()}: ` : ''}${first.text}.`;
  return h(
    'section',
    { key: 'verdict', id: 'verdict', class: `verdict ${tone}`, 'aria-label': 'Verdict' },
    toneIcon(tone),
    h(
      'div',
      {},
      h('p', { class: 'sentence', role: 'status' }, sentence),
      others.length > 0 &&
        h(
          'ul',
          {},
          others
            .slice(0, MOST_FINDINGS)
            .map((each) => h('li', {}, toneIcon(each.tone), h('a', { href: `#${each.section}` }, each.text))),
        ),
      facts(
        revision && [`Revision ${revision.number}, `, time(revision.time)],
        master && `master ${master}`,
        counted(content.deployments, 'deployment'),
        counted(content.files, 'file'),
        bytes(content.bytes),
        policy.type !== 'default' && `policy ${policy.type}`,
        policy.developerMode && 'developer mode',
      ),
    ),
  );
}

const sections = (scene: Scene): Child => [
  verdict(scene),
  nodes(scene),
  freeze(scene),
  rollouts(scene),
  queued(scene),
  held(scene),
  openConflicts(scene),
  losses(scene),
  deployments(scene),
  problems(scene),
  sites(scene),
  stores(scene),
  h(
    'div',
    { class: 'columns' },
    revisions(scene),
    h('div', {}, decisions(scene), conflicts(scene), kept(scene)),
  ),
];

function loss({ feed: { lost, status, seenAt } }: Page): Child {
  if (lost === null) return null;
  const stale = ` What it shows is stale: it dates from ${seenAt.toLocaleString()}. Other nodes may be fine.`;
  return h(
    'p',
    {},
    toneIcon('bad'),
    h(
      'span',
      {},
      h('strong', {}, `This page has lost ${status?.node ?? 'its node'}: `),
      `${lost}.`,
      status && stale,
      ' It keeps trying.',
    ),
  );
}

export function wholePage(page: Page): Child[] {
  const scene = sceneOf(page);
  const { locked, lost } = page.feed;
  const why = note('This node is open to the network, so it shows nothing without the token.');
  return [
    h('div', { class: 'loss', role: 'alert' }, loss(page)),
    header(page),
    h(
      'main',
      { tabindex: -1, class: lost !== null && 'stale' },
      scene && sections(scene),
      locked && section('locked', 'Enter the token', null, why, tokenForm(page)),
    ),
    notices(page),
    dialog(page),
  ];
}

const TITLES: Record<Tone, string> = {
  good: 'All deployed',
  moving: 'Syncing',
  warning: 'Needs a look',
  bad: 'Not all deployed',
  quiet: 'Nothing deployed',
};

/** A tab in the background still gives the verdict. */
export function titleOf(page: Page): string {
  const scene = sceneOf(page);
  if (!scene) return 'deploysync';
  const [{ tone, title = TITLES[tone] }] = verdictOf(scene.status, scene.grid);
  const gist = page.feed.lost === null ? title : 'Not connected';
  return printable(`${gist} · ${scene.status.cluster} · deploysync`);
}
