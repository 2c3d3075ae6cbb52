import type { Act } from '../desk.js';
import { h, type Child, type Props, type View } from '../dom.js';
import type { Paged } from '../paged.js';
import type { Page } from '../scene.js';
import { duration, shortened } from '../words.js';

const MOST_NAME_CHARS = 300;
const MOST_MESSAGE_CHARS = 4_000;

/** Isolated, so that a name in a right-to-left script cannot reorder the words around it. */
export const name = (text: string): View =>
  h('bdi', { class: 'name', title: text.length > MOST_NAME_CHARS && text }, shortened(text, MOST_NAME_CHARS));

/** A reason may be a hook's output, whose lines stay lines. */
export const message = (text: string): View =>
  h(
    'span',
    { class: 'message' },
    shortened(text.trim(), MOST_MESSAGE_CHARS)
      .split('\n')
      .map((line, index) => [index > 0 && h('br'), line]),
  );

export function time(iso: string, future = false): View {
  const date = new Date(iso);
  const ms = (Date.now() - date.getTime()) * (future ? -1 : 1);
  const [near, far] = future
    ? ['within a minute', `in ${duration(ms)}`]
    : ['just now', `${duration(ms)} ago`];
  return h('time', { datetime: iso, title: date.toLocaleString() }, ms < 60_000 ? near : far);
}

/** Short facts on one line. */
export const facts = (...entries: Child[]): View =>
  h(
    'span',
    { class: 'facts' },
    entries.map((entry) => entry && [h('span', {}, entry), ' ']),
  );

export const note = (...text: Child[]): View => h('p', { class: 'note' }, text);

export const section = (id: string, title: string, aside: Child, ...body: Child[]): View =>
  h(
    'section',
    { key: id, id, class: 'card', 'aria-labelledby': `${id}-title` },
    h('div', { class: 'heading' }, h('h2', { id: `${id}-title`, tabindex: -1 }, title), aside),
    body,
  );

/** One that is off stays in the tab order, as a disabled one would drop the focus. */
export const button = (label: Child, press: (() => void) | null, props: Props = {}): View =>
  h('button', { type: 'button', 'aria-disabled': !press && 'true', onclick: press, ...props }, label);

/** Nothing can be done from a page that is stale. */
export const actButton = ({ feed, desk }: Page, label: string, act: () => Act, props: Props = {}): View =>
  button(label, feed.lost === null ? () => desk.ask(act()) : null, props);

export const pager = (of: string, page: number, more: boolean, turn: (by: 1 | -1) => void): Child =>
  (page > 0 || more) &&
  h(
    'nav',
    { class: 'pager', 'aria-label': `Pages of ${of}` },
    button('Previous', page > 0 ? () => turn(-1) : null),
    h('span', {}, `Page ${page + 1}`),
    button('Next', more ? () => turn(1) : null),
  );

export const pagerOf = (of: string, list: Paged<{ readonly next: string | null }>): Child =>
  pager(of, list.page, Boolean(list.body?.next), (by) => list.turn(by));

/** A page of entries, or why there is none. */
export function pagedList(
  of: string,
  list: Paged<{ readonly next: string | null }>,
  entries: readonly View[] | undefined,
  empty: string,
  kind = 'entries',
): Child {
  const none = list.page > 0 ? 'No more.' : empty;
  return [
    list.error !== null &&
      note(
        `Could not read the ${of}: ${list.error}. `,
        button('Try again', () => list.reload()),
      ),
    entries?.length
      ? h('ol', { class: kind }, entries)
      : list.error === null && note(entries ? none : 'Loading…'),
    pagerOf(of, list),
  ];
}
