import { h, type Child, type View } from '../dom.js';
import type { Page } from '../scene.js';
import { capitalized } from '../words.js';
import { toneIcon } from './marks.js';
import { button, message } from './parts.js';

/** The field has no name, so no submission of the form could put the token in a URL. */
function tokenField({ desk: { tokenError } }: Page): View {
  return h(
    'div',
    { class: 'field' },
    h('label', { for: 'token' }, 'Token'),
    h('input', {
      id: 'token',
      type: 'password',
      required: true,
      autofocus: true,
      autocomplete: 'off',
      'aria-describedby': 'token-hint token-error',
      'aria-invalid': tokenError !== null && 'true',
    }),
    h(
      'p',
      { id: 'token-hint' },
      h('code', {}, 'deploysync token'),
      ' prints it. It is kept only for this tab.',
    ),
    h(
      'p',
      { id: 'token-error', role: 'alert' },
      tokenError !== null && [toneIcon('bad'), capitalized(tokenError)],
    ),
  );
}

function form({ desk }: Page, ...children: Child[]): View {
  const onsubmit = (event: Event) => {
    event.preventDefault();
    void desk.confirm(
      (event.currentTarget as HTMLFormElement).querySelector<HTMLInputElement>('#token')?.value ?? '',
    );
  };
  return h('form', { onsubmit }, children);
}

export const tokenForm = (page: Page): View =>
  form(page, tokenField(page), h('button', { type: 'submit', class: 'primary' }, 'Unlock'));

export function dialog(page: Page): Child {
  const { desk, client } = page;
  if (!desk.asking) return null;
  const { act } = desk.asking;
  return h(
    'dialog',
    { 'aria-labelledby': 'question', 'aria-describedby': 'consequence', oncancel: () => desk.cancel() },
    form(
      page,
      h('h2', { id: 'question' }, act?.question ?? 'Enter the token'),
      h(
        'div',
        { id: 'consequence' },
        act
          ? act.explain?.()
          : h(
              'p',
              {},
              'With it you can promote, abort, roll back, rule on held removals and conflicts, and download kept content.',
            ),
      ),
      !client.hasToken && tokenField(page),
      h(
        'div',
        { class: 'buttons' },
        // A second press of Enter must not confirm.
        button('Cancel', () => desk.cancel(), { autofocus: client.hasToken }),
        h('button', { type: 'submit', class: act?.explain ? 'danger' : 'primary' }, act?.verb ?? 'Unlock'),
      ),
    ),
  );
}

export const notices = ({ desk }: Page): View =>
  h(
    'aside',
    { class: 'notices', 'aria-label': 'Outcomes', 'aria-live': 'polite' },
    desk.notices.map((notice) =>
      h(
        'div',
        { key: notice.id, class: notice.outcome.tone },
        toneIcon(notice.outcome.tone),
        message(notice.outcome.text),
        button('Dismiss', () => desk.dismiss(notice)),
      ),
    ),
  );
