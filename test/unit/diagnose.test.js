import { expect, test } from 'vitest';
import { diagnose, rottenAmong } from '../../dist/src/repository/disk/diagnose.js';

const MINUTE = 60_000;
/** When `app/` and `app/page` were recorded. */
const RECORDED = 1000 * MINUTE;
const [BEFORE, AFTER, NOW] = [RECORDED - MINUTE, RECORDED + 10 * MINUTE, RECORDED + 100 * MINUTE];

const placed = (relativePath, inode, item) => [
  relativePath,
  { item: { relativePath, removed: false, ...item }, signature: [inode, 0, 0, RECORDED] },
];
const PLACEMENT = new Map([
  placed('app', 1, { directory: true }),
  placed('app/page', 2, { hash: 'h', size: 5 }),
  placed('app/style', 3, { hash: 'h', size: 5 }),
]);

const file = (ctimeMs, rest) => ({ type: 'file', ino: 2, size: 5, bornAtMs: 0, ctimeMs, ...rest });
const empty = (ctimeMs, rest) => file(ctimeMs, { size: 0, ...rest });
const cut = (rest) => ({
  incidents: [
    {
      kind: 'power-cut',
      stopped: false,
      aliveMs: AFTER,
      bootedMs: AFTER + 5 * MINUTE,
      noticedMs: NOW,
      ...rest,
    },
  ],
});
const rollback = (toMs) => ({ incidents: [{ kind: 'rollback', toMs, fromMs: AFTER }] });
const olderIndex = { incidents: [{ kind: 'older-index', untilMs: AFTER }] };
const clockAt = (nowMs) => ({ clock: () => ({ nowMs, earliestMs: nowMs }) });
const directory = (ctimeMs, ino = 1) => ({ app: { ino, ctimeMs } });

/** `found` is what lies at each name in `app/` now. */
function reasonFor(found, { app = { ino: 1, ctimeMs: NOW }, ...evidence }) {
  const findings = Object.entries(found).map(([name, observed]) => ({
    path: `app/${name}`,
    placed: PLACEMENT.get(`app/${name}`),
    observed,
  }));
  const reasons = findings.map(
    diagnose(findings, {
      incidents: [],
      placement: PLACEMENT,
      directoryAt: (path) => (path === 'app' ? app : { ino: 0, ctimeMs: NOW }),
      rootCtimeMs: RECORDED,
      isZeroFilled: () => false,
      ranOutOfRoom: () => false,
      otherVolume: () => null,
      behind: false,
      watched: false,
      ...clockAt(NOW),
      ...evidence,
    }),
  );
  return reasons.find(Boolean) ?? null;
}

test.each([
  ['a file is emptied', { page: empty(AFTER) }, {}],
  ['a file is removed', { page: null }, directory(AFTER)],
  ['an old tree is renamed in', { page: file(BEFORE), old: file(BEFORE), style: null }, directory(AFTER, 9)],
  ['a file was removed before a restart', { page: null }, { ...cut({ stopped: true }), ...directory(AFTER) }],
  ['a file is removed within one tick of a coarse clock', { page: null }, directory(RECORDED)],
  ['the clock was set back', { page: file(BEFORE) }, clockAt(BEFORE)],
  ['users can set ctimes', { page: file(BEFORE) }, { clock: () => null }],
  [
    'a watched file is emptied within one tick of a coarse clock',
    { page: empty(RECORDED) },
    { watched: true },
  ],
  ['a file is emptied after the machine has started again', { page: empty(AFTER + 6 * MINUTE) }, cut()],
  ['a whole file was written after the agent was killed', { page: file(AFTER + MINUTE / 2) }, cut()],
  ['one file was emptied long after the agent was killed', { page: empty(AFTER + 2 * MINUTE) }, cut()],
  ['one file was emptied after an orderly stop', { page: empty(AFTER + 1) }, cut({ stopped: true })],
  [
    'a build with empty files was copied after an orderly stop',
    { page: file(AFTER + 1), a: empty(AFTER + 1), b: empty(AFTER + 1) },
    cut({ stopped: true }),
  ],
  ['an edit had waited for a master long before a power cut', { page: file(AFTER - 5 * MINUTE) }, cut()],
  [
    'a file that the snapshot has as recorded is edited after the restore',
    { page: file(NOW) },
    rollback(RECORDED),
  ],
  ['a file is added after a restore', { added: file(NOW, { ino: 9, bornAtMs: NOW }) }, rollback(BEFORE)],
  ['only the index is old, and the cluster has nothing newer', { page: file(AFTER) }, olderIndex],
  [
    'a new volume brings a file',
    { added: file(BEFORE) },
    { ...directory(BEFORE, 9), otherVolume: () => 'volume' },
  ],
])('it is an edit if %s', (_story, found, evidence) => {
  expect(reasonFor(found, evidence)).toBeNull();
});

test.each([
  ['a ctime is older than the recorded one', { page: file(BEFORE) }, {}, /older on disk/],
  [
    'a file is gone from a directory that is older than it',
    { page: null },
    directory(BEFORE),
    /older on disk/,
  ],
  [
    'a name is back in a directory that is older than recorded',
    { back: file(BEFORE) },
    directory(BEFORE),
    /older on disk/,
  ],
  [
    'the clock is behind even the older ctime',
    { page: file(BEFORE) },
    clockAt(BEFORE - MINUTE),
    /older on disk/,
  ],
  ['a file is empty with its ctime unchanged', { page: empty(RECORDED) }, {}, /nobody has written/],
  [
    'a file is short after a power cut, with its ctime unchanged',
    { page: file(RECORDED, { size: 2 }) },
    cut(),
    /nobody has written/,
  ],
  [
    'a file from just before the restart is empty',
    { added: empty(AFTER + MINUTE / 2) },
    cut(),
    /empty or all zeros/,
  ],
  [
    'the machine boots with its clock behind',
    { page: empty(AFTER + MINUTE / 2) },
    cut({ bootedMs: null }),
    /empty or all zeros/,
  ],
  [
    'a file is all zeros after an orderly stop',
    { page: file(AFTER + 1) },
    { ...cut({ stopped: true }), isZeroFilled: () => true },
    /all zeros/,
  ],
  [
    'all files of a copy are empty after an orderly stop',
    { a: empty(AFTER + 1), b: empty(AFTER + 1) },
    cut({ stopped: true }),
    /empty/,
  ],
  [
    'a removal was under way at a power cut',
    { page: null },
    { ...cut(), ...directory(AFTER) },
    /still changing/,
  ],
  [
    'a file that is newer than the snapshot is gone',
    { page: null },
    rollback(BEFORE),
    /filesystem went back/,
  ],
  [
    'a restored file has been given a new ctime',
    { back: file(NOW, { ino: 9, bornAtMs: BEFORE }) },
    rollback(RECORDED),
    /filesystem went back/,
  ],
  [
    'the index is old, and the cluster has moved on',
    { page: file(AFTER) },
    { ...olderIndex, behind: true },
    /restored state/,
  ],
  [
    'a file is gone after a restart, and its directory is as recorded',
    { page: null },
    { ...cut({ stopped: true }), ...directory(RECORDED) },
    /nobody has removed/,
  ],
  ['a new volume lacks a file', { page: null }, { otherVolume: () => 'volume' }, /volume/],
])('it is damage if %s', (_story, found, evidence, reason) => {
  expect(reasonFor(found, evidence)).toMatch(reason);
});

test.each([
  ['one of several files whose ctime alone has moved', 1.5, ['new', 'old'], ['0']],
  ['a single file whose mtime was restored', 1.5, ['new'], []],
  ['several files whose mtimes were restored', 1.5, ['new', 'new'], []],
  ['a reproducible build that is copied over another', 1000, ['new', 'old'], []],
])('other bytes under the same inode, size and mtime, in %s', (_story, mtimeMs, hashes, rotten) => {
  const before = { hash: 'old', size: 5 };
  const findings = hashes.map((_hash, ino) => ({
    path: `${ino}`,
    placed: { item: before, signature: [ino, 0, mtimeMs, RECORDED] },
    observed: file(AFTER, { ino, mtimeMs }),
  }));
  const edits = hashes.map((hash, ino) => ({ path: `${ino}`, before, after: { item: { hash } } }));
  expect(rottenAmong(findings, edits).map(([path]) => path)).toEqual(rotten);
});
