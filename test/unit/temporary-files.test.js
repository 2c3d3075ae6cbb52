import { expect, test } from 'vitest';
import { TemporaryFiles } from '../../dist/src/repository/disk/temporary-files.js';

const files = new TemporaryFiles({
  directory: '/nonexistent',
  placement: new Set(['site/index.php']),
  replica: {
    rules: { patterns: ['!*.tpl.part', '!site/'] },
    ignores() {},
    shares: (path) => path.startsWith('uploads/'),
  },
});

function kindOf(path, { mode = 0o644, ageMs = 0, copied = false } = {}) {
  const ctimeMs = Date.now() - ageMs;
  return files.kindOf(path, {
    mode,
    ctimeMs,
    mtimeMs: copied ? 1e12 : ctimeMs,
    isFile: () => true,
    isDirectory: () => false,
  });
}

test.each([
  ['site/.index.php.swp', {}, 'editor'],
  ['site/index.php~', {}, 'editor'],
  ['site/#index.php#', {}, 'editor'],
  ['site/other~', {}, null],
  ['site/.movie.swf', {}, null],
  ['site/.index.php.Xk3bQ9', {}, 'upload'],
  ['site/.Makefile.aXkbQw', { mode: 0o600 }, 'upload'],
  ['site/.env.backup', { mode: 0o600 }, null],
  ['site/.env.prod01', { mode: 0o600 }, null],
  ['site/.env.local.sample', {}, null],
  ['shop.war.filepart', {}, 'upload'],
  ['shop.war.part', { ageMs: 60_000 }, 'upload'],
  ['site/menu.html.part', { copied: true }, null],
  ['site/menu.tpl.part', {}, null],
  ['site/header.part', {}, null],
  ['uploads/report.pdf.part', {}, 'upload'],
  ['uploads/report.pdf.part', { ageMs: 60_000 }, null],
  ['site/.git/index.lock', {}, 'upload'],
  ['site/composer.lock', {}, null],
])('%s with %j is of the temporary kind %s', (path, stats, kind) => {
  expect(kindOf(path, stats)).toBe(kind);
});
