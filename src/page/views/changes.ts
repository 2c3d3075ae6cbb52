import type { ChangeEntry } from '../answers.js';
import { h, type Child, type View } from '../dom.js';
import { Paged, type Source } from '../paged.js';
import type { Changes } from '../scene.js';
import { bytes } from '../words.js';
import { name, pagedList } from './parts.js';

const CHANGES_PER_PAGE = 10;
/** The node may have to read every record, or ask a peer. */
const DIFF_MS = 60_000;

/** Starts to read what leads to `revision`: from its parent, or what a rollback from `from` would change. */
export function readChanges(source: Source, revision: string, from?: string): Changes {
  const query: Record<string, string> = from === undefined ? {} : { from, minor: 'false' };
  const changes: Changes = new Paged(source, `revisions/${revision}/diff`, CHANGES_PER_PAGE, query, DIFF_MS);
  changes.reload();
  return changes;
}

function describe(side: ChangeEntry['after']): string {
  if (!side) return '';
  return side.type === 'file' ? bytes(side.size ?? 0) : side.type;
}

function change({ path, change: kind, before, after }: ChangeEntry): View {
  const sides = new Set([describe(before), describe(after)].filter(Boolean));
  return h(
    'li',
    { key: path },
    h('span', { class: `kind ${kind}` }, kind),
    ' ',
    name(path),
    ' ',
    h('span', { class: 'size' }, [...sides].join(' → ')),
  );
}

export const changeList = (changes: Changes): Child =>
  pagedList('changes', changes, changes.body?.changes.map(change), 'No file differs.', 'changes');
