import type { Status } from '../answers.js';
import { h, type Child, type View } from '../dom.js';
import type { Scene } from '../scene.js';
import { bytes, counted, duration, number } from '../words.js';
import { mark } from './marks.js';
import { facts, message, name, section } from './parts.js';

type Site = Status['sites'][number];

const MOST_HELD_SHOWN = 5;

const SITE_STATES: Record<Site['state'], View> = {
  online: mark('good', 'Online'),
  connecting: mark('moving', 'Connecting'),
  incoming: mark('good', 'Sends only', 'arrow'),
  offline: mark('quiet', 'Taken offline', 'pause'),
  unreachable: mark('warning', 'Unreachable', 'slash'),
  refused: mark('bad', 'Refused'),
};

function site({
  name: title,
  state,
  reason,
  queue,
  tombstones,
  lagMs,
  discards,
  conflicts,
  held,
  push,
}: Site): View {
  const { localWon, remoteWon, merged } = conflicts;
  return h(
    'li',
    { key: title },
    h('p', {}, h('strong', {}, title), ' ', SITE_STATES[state]),
    reason !== null && h('p', {}, message(reason)),
    held
      .slice(0, MOST_HELD_SHOWN)
      .map((each) => h('p', {}, 'It does not take ', name(each.deployment), ': ', message(each.reason))),
    held.length > MOST_HELD_SHOWN && h('p', {}, `Nor ${number(held.length - MOST_HELD_SHOWN)} more.`),
    facts(
      state !== 'incoming' && (queue > 0 ? `${counted(queue, 'item')} queued` : 'nothing queued'),
      tombstones > 0 && counted(tombstones, 'tombstone'),
      queue > 0 && `${duration(lagMs)} behind`,
      push &&
        `push ${push.state}: ${counted(push.items, 'item')}, ${bytes(push.sentBytes)} of ${bytes(push.bytes)} sent`,
      `${number(discards)} discarded`,
      localWon + remoteWon + merged > 0
        ? `conflicts: ${localWon} won here, ${remoteWon} won there, ${merged} merged`
        : 'no conflicts',
    ),
  );
}

export const sites = ({ status }: Scene): Child =>
  status.sites.length > 0 &&
  section('sites', 'Other sites', null, h('ul', { class: 'entries' }, status.sites.map(site)));

function store({
  name: title,
  type,
  mode,
  readOnly,
  available,
  revision,
  lag,
}: Status['stores'][number]): View {
  const level = lag > 0 ? mark('moving', `${counted(lag, 'revision')} behind`) : mark('good', 'Available');
  return h(
    'li',
    {},
    h('p', {}, name(title), ' ', available ? level : mark('warning', 'Unavailable', 'slash')),
    facts(type, readOnly ? 'read-only' : mode, revision !== null && `at revision ${revision}`),
  );
}

export const stores = ({ status }: Scene): Child =>
  status.stores.length > 0 &&
  section('stores', 'Stores', null, h('ul', { class: 'entries' }, status.stores.map(store)));
