import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { HookedServer } from '../../dist/agents/hooks/hooked-server.js';
import { LogFollower, logsAt } from '../../dist/agents/profiles/log-follower.js';
import { cannotTell, taken } from '../../dist/agents/profiles/profile.js';
import { proofsIn } from '../../dist/src/release/evidence.js';

function scratch() {
  const directory = fs.mkdtempSync(join(tmpdir(), 'deploysync-verdict-'));
  onTestFinished(() => fs.rmSync(directory, { recursive: true }));
  return directory;
}

describe("a server's verdict and the health check", () => {
  const unknown = cannotTell('shop.war', 'why');
  const stopped = { ...unknown, onlyNewAnswers: (path) => path === '/shop/' };

  async function judge(verdict, { path = '/shop/', fresh = [], paths = [], all = [''], ...check } = {}) {
    const app = createServer(({ url }, response) =>
      response.writeHead(url === '/down' ? 500 : 200).end('v2'),
    );
    await once(app.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => app.close());
    const dir = scratch();
    fs.writeFileSync(join(dir, 'VERSION'), 'v2');
    const url = `http://127.0.0.1:${app.address().port}${path}`;
    const config = { dir, hooks: { timeout: 1 }, healthCheck: { url, timeout: 0, holdTime: 0, ...check } };
    const { signal } = new AbortController();
    const server = new HookedServer(config, { tell() {}, reloaded: async () => [verdict] }, signal);
    return server.awaitHealth({ paths: ['shop.war', ...paths] }, { all, fresh }, signal);
  }

  test.each([
    ['a version that was taken passes with no check', taken('shop.war'), { all: [] }, { passed: true }],
    ['an unknown one with no check does not', unknown, { all: [] }, { passed: false, whyUnchecked: 'why' }],
    [
      'a check that an old version may answer is no proof',
      unknown,
      {},
      { passed: true, whyUnchecked: 'why' },
    ],
    ['one that no old version answered is', unknown, { fresh: [''] }, { passed: true }],
    [
      'so is a changed versionFile',
      unknown,
      { versionFile: 'VERSION', paths: ['VERSION'] },
      { passed: true },
    ],
    ['an unchanged one is not', unknown, { versionFile: 'VERSION' }, { passed: true, whyUnchecked: 'why' }],
    ['a check of an app whose old version has stopped is', stopped, {}, { passed: true }],
    ['a check of another app is not', stopped, { path: '/blog/' }, { passed: true, whyUnchecked: 'why' }],
  ])('%s', async (_name, verdict, how, expected) => {
    expect(await judge(verdict, how)).toEqual(expected);
  });

  test('a failing check fails, and says what the server could not tell', async () => {
    await expect(judge(unknown, { path: '/down' })).rejects.toThrow(/answered 500: v2; why$/);
  });

  test('a revision stands on a server that cannot tell, but not against a failure', () => {
    const unsure = { node: 'a', outcome: 'passed', whyUnchecked: 'why' };
    const [failed, passed] = [{ outcome: 'failed' }, { outcome: 'passed' }];
    expect(proofsIn({ results: [unsure] }, true)).toEqual([unsure]);
    expect(proofsIn({ results: [unsure, failed] }, true)).toEqual([]);
    expect(proofsIn({ results: [unsure, failed, passed] }, true)).toEqual([passed]);
  });
});

describe("a server's log", () => {
  function follow() {
    const directory = scratch();
    const file = join(directory, 'server.log');
    fs.writeFileSync(file, 'of the old version\n');
    const log = new LogFollower(directory, () => logsAt(directory, /\.log$/));
    log.beforeSwitch(['shop.war']);
    const reader = log.since(['shop.war']);
    return { file, reader, read: () => reader.read().map(({ text }) => text) };
  }

  test('is read from the switch on, in whole lines', () => {
    const { file, read } = follow();
    fs.appendFileSync(file, 'one\ntw');
    expect(read()).toEqual(['one']);
    fs.appendFileSync(file, 'o\n');
    expect(read()).toEqual(['two']);
  });

  test('loses no line when it is rotated', () => {
    const { file, reader, read } = follow();
    fs.appendFileSync(file, 'one\n');
    fs.renameSync(file, `${file}.1`);
    fs.writeFileSync(file, 'two\n');
    expect([read(), reader.hasGaps]).toEqual([['one', 'two'], false]);
  });

  test('has gaps when it is truncated', () => {
    const { file, reader, read } = follow();
    fs.writeFileSync(file, 'one\n');
    expect([read(), reader.hasGaps]).toEqual([['one'], true]);
  });

  test('says nothing of a change from before it was followed', () => {
    const log = new LogFollower(scratch(), () => []);
    log.observe();
    expect(log.sinceTime(Date.now() - 60_000)).toBeUndefined();
  });
});
