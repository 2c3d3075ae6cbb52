import { h, type Child } from '../dom.js';
import type { Scene } from '../scene.js';
import { facts, message, section, time } from './parts.js';

export function freeze({ status: { freeze: notice } }: Scene): Child {
  if (!notice) return null;
  return section(
    'freeze',
    'Freeze',
    facts(
      ['by ', h('bdi', {}, notice.by)],
      time(notice.time),
      notice.until && ['ends ', time(notice.until, true)],
    ),
    h(
      'div',
      { class: 'body' },
      notice.message !== null && h('p', {}, h('strong', {}, message(notice.message))),
      h(
        'p',
        {},
        'Deploys are refused, and directory edits wait. Rollback, abort and promote still work. ',
        h('code', {}, 'deploysync unfreeze'),
        ' ends it.',
      ),
    ),
  );
}
