import { expect, test } from 'vitest';
import { LIMITS } from '../../dist/src/base/limits.js';
import { describeLosses } from '../../dist/src/conflicts/describe-losses.js';
import { ConflictLog } from '../../dist/src/repository/index/conflict-log.js';
import { memoryDatabase } from '../simulation/memory-database.js';

const lossOf = (path) => ({ lost: { path, files: 1, nodes: ['b'] } });
const note = (time, path, more) => ({
  conflict: { id: `c${time}`, path, root: path, time, state: 'settled', versions: [], ...more },
});

test('no flood of harmless conflicts pushes out a loss, nor its acknowledgement before it has spread', () => {
  const log = new ConflictLog(memoryDatabase({}), 't');
  log.record([note(0, 'site/a', lossOf('site/a'))]);
  log.record(Array.from({ length: LIMITS.conflictsStored + 5 }, (_, index) => note(index + 1, 'site/cache')));
  expect([log.all.length, log.unacknowledged.length]).toEqual([LIMITS.conflictsStored, 1]);
  log.update([{ ...log.unacknowledged[0], closedAt: 10_000 }]);
  log.record([note(10_001, 'site/cache')]);
  expect([log.unacknowledged, log.shared.get('c0').closedAt]).toEqual([[], 10_000]);
});

test('a shared file that is lost again and again counts once, and a deployment is one problem', () => {
  const log = new ConflictLog(memoryDatabase({}), 't');
  for (const [time, path] of ["a's site/cache", "a's site/cache", "a's site/photo"].entries())
    log.record([note(time, path, { shared: true, ...lossOf(path) })]);
  expect(describeLosses(log.unacknowledged)).toEqual([
    {
      code: 'conflict-loss',
      path: "a's site/photo",
      message: expect.stringMatching(/^2 conflicts took 2 files .*conflicts ack 'a'\\''s site'"/),
    },
  ]);
});
