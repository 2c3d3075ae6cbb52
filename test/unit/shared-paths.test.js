import { expect, test } from 'vitest';
import { codeAmong, minorKindOf, sharesOf } from '../../dist/src/repository/shared-paths.js';

const shares = sharesOf(['site/var/uploads/', '/media/', '*.jpg']);

/** `a/` is a directory, and `-a` is gone. */
function shapes(text) {
  const entries = text.split(' ').filter(Boolean);
  return new Map(
    entries.map((entry) => [
      entry.replace(/^-|\/$/g, ''),
      { directory: entry.endsWith('/'), removed: entry.startsWith('-') },
    ]),
  );
}
const recordsOf = (text) => ({ shares, get: (path) => shapes(text).get(path) });

// prettier-ignore
test.each([
  ['an upload', 'site/ site/var/ site/var/uploads/', 'site/var/uploads/x', ''],
  ['an upload beside an edit', 'site/ site/var/ site/var/uploads/', 'site/var/uploads/x site/index', 'site/index'],
  ['the directories that lead to the first upload', 'site/', 'site/var/ site/var/uploads/ site/var/uploads/x', ''],
  ['a new directory with code in it too', 'site/', 'site/var/ site/var/conf site/var/uploads/', 'site/var site/var/conf site/var/uploads'],
  ['a new deployment', '', 'site/ site/x.jpg', 'site site/x.jpg'],
  ['an undeploy', 'site/ site/x.jpg', '-site/ -site/x.jpg', 'site site/x.jpg'],
  ['a new mode for the deployment', 'site/', 'site/ site/x.jpg', 'site'],
  ['the removal of a shared directory', 'site/ site/var/ site/var/uploads/', '-site/var/uploads/', ''],
  ['a shared directory at the top', '', 'media/ media/x', ''],
  ['its removal, which is an undeploy', 'media/ media/x', '-media/ -media/x', 'media media/x'],
  ['the removal of a shared file at the top', 'x.jpg', '-x.jpg', ''],
])('of %s, these belong to a release', (_what, before, changes, code) => {
  expect(codeAmong(shapes(changes), recordsOf(before)).sort().join(' ')).toBe(code);
});

test.each([
  ['site/x.jpg', 'data'],
  ['site/x.jpg site/.git/index', 'bookkeeping'],
  ['site/.git/refs/heads/x.jpg', 'bookkeeping'],
  ['site/.git/index site/.gitignore', undefined],
])('a change to %s is of the minor kind %s', (changes, kind) => {
  expect(minorKindOf(shapes(changes), recordsOf('site/ site/.git/'))).toBe(kind);
});
