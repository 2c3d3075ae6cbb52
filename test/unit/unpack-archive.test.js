import { execFileSync, execSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { afterAll, afterEach, expect, test, vi } from 'vitest';
import { Pace } from '../../dist/src/base/pace.js';
import { unpackArchive } from '../../dist/src/deploy/unpack-archive.js';
import { tarOf } from '../support/tar.js';
import { craftZip } from '../support/zip.js';

const directory = fs.mkdtempSync(join(tmpdir(), 'unpack-'));
afterAll(() => fs.rmSync(directory, { recursive: true }));
afterEach(() => vi.unstubAllEnvs());

/** Each path below the deployment `site`, with its mode and its text or target. */
async function unpack(bytes, file) {
  const source = {
    bytes: Buffer.isBuffer(bytes) ? [bytes] : bytes,
    file,
    spool: { directory, pace: new Pace() },
  };
  const { tree } = await unpackArchive(source, 'site', (_, content) => buffer(content));
  tree.entries.delete('site');
  return Object.fromEntries(
    Array.from(tree.entries, ([path, { entry, content }]) => [
      path.slice(5),
      entry.target ?? `${entry.mode.toString(8)} ${content ?? '/'}`,
    ]),
  );
}

const good = { path: 'index.html', text: 'hello' };
const GOOD = { 'index.html': '644 hello' };
const link = (path, text) => ({ path, text, mode: 0o120777 });
const script = Buffer.from('#!/bin/sh\n');
const tar = tarOf([good]);

test.each([
  ['a script before it', Buffer.concat([script, craftZip([good])]), GOOD],
  ['a script that it counts', Buffer.concat([script, craftZip([good], { shift: script.length })]), GOOD],
  ['zip64 and a script', Buffer.concat([script, craftZip([good], { zip64: Buffer.alloc(9) })]), GOOD],
  ['a comment and padding', Buffer.concat([craftZip([good], { comment: 'hi' }), Buffer.alloc(999)]), GOOD],
  ['a name twice', craftZip([{ ...good, text: 'earlier' }, good]), GOOD],
  ['the wrapping directory', craftZip([{ ...good, path: 'site/index.html' }]), GOOD],
  [
    'only WEB-INF, with no modes',
    craftZip([{ path: 'WEB-INF/web.xml', host: 0, mode: 0 }]),
    { 'WEB-INF': '755 /', 'WEB-INF/web.xml': '644 ' },
  ],
  [
    "Windows' backslashes",
    craftZip([{ path: 'a\\', host: 0 }, { path: 'a\\b', host: 0 }, { path: 'c\\d' }]),
    { a: '755 /', 'a/b': '644 ', 'c\\d': '644 ' },
  ],
  [
    'modes and links',
    craftZip([{ path: 'run', mode: 0o104755 }, { path: 'own/', mode: 0o40700 }, link('l', 'run')]),
    { run: '755 ', own: '700 /', l: 'run' },
  ],
  [
    'names in three encodings',
    craftZip([{ path: 'ü', flags: 0x800 }, { path: '日本' }, { path: Buffer.of(0x82), host: 0 }]),
    { ü: '644 ', 日本: '644 ', é: '644 ' },
  ],
])('a zip is unpacked: %s', async (_, zip, expected) => expect(await unpack(zip)).toEqual(expected));

const zeros = { path: 'zeros', text: Buffer.alloc(2e6) };
const many = (count, entry) => Array.from({ length: count }, (_, index) => ({ ...entry, path: `f${index}` }));

test.each([
  ...['../x', '/x', 'a/../../x', '..\\x', 'C:\\x', '\\\\host\\x'].map((path) => [
    [{ path }],
    /leaves its root/,
  ]),
  [[link('l', '/etc')], /leaves its root/],
  [[link('l', '../..')], /leaves its root/],
  [[link('l', 'x'), { path: 'l/file' }], /not a directory/],
  [[link('l', 'x'.repeat(5000))], /overlong target/],
  [[link('index.html', 'x')], /twice/],
  [[{ path: 'a\0b' }], /NUL/],
  [[{ path: 'pipe', mode: 0o10644 }], /is a FIFO/],
  [[{ path: 'a', text: 'a', crc: 1 }], /"a": its CRC/],
  [[{ ...link('l', 'a'), crc: 1 }], /CRC/],
  [[{ ...zeros, size: 10 }], /damaged, at "zeros": too many bytes/],
  [[{ ...zeros, size: 3e6 }], /damaged, at "zeros": not enough bytes/],
  [[{ path: 'a', flags: 1 }], /encrypted/],
  [[{ path: 'a', flags: 0x41 }], /encrypted/],
  [[{ path: 'a', method: 12 }], /"a" compressed with bzip2/],
  [many(20, { size: 4e9 }), /at most \d+ bytes/],
  [many(20, { ...zeros, sameAsFirst: true }), /overlap/],
])('a bad zip is refused: %#', async (entries, cause) => {
  await expect(unpack(craftZip([good, ...entries]))).rejects.toThrow(cause);
  expect(fs.readdirSync(directory)).toEqual([]);
});

test.each([
  [/is empty/, craftZip([])],
  [/cut off: it begins as a zip/, craftZip([good]).subarray(0, -1)],
  [/more entries than/, craftZip([good, zeros], { count: 1 })],
  [/damaged, at "a"/, craftZip([{ path: 'a', text: randomBytes(1e6) }]).fill(0xff, 31, 40)],
  [/7z x/, Buffer.from('377abcaf271c0004', 'hex')],
  [/not a tar or zip/, Buffer.from('<html>Not found</html>')],
])('an archive is refused: %s', (cause, bytes) => expect(unpack(bytes)).rejects.toThrow(cause));

test.each([
  ['tar', tarOf],
  ['zip', craftZip],
])('what macOS adds to a %s changes nothing', async (_, pack) => {
  const text = Buffer.concat([Buffer.from('0005160700020000', 'hex'), randomBytes(200)]);
  const own = [
    { path: 'site/index.html', text: 'hello' },
    { path: 'site/._notes', text: 'mine' },
    { path: 'site/._' },
  ];
  const added = [
    '._site',
    '._.',
    'site/._index.html',
    '__MACOSX/site/._index.html',
    '.DS_Store',
    'site/.DS_Store',
  ];
  const packed = pack([...added.map((path) => ({ path, text })), { path: '__MACOSX/' }, ...own]);
  expect(await unpack(packed)).toEqual({ ...GOOD, '._notes': '644 mine', '._': '644 ' });
});

test('a tar whose first name looks like a signature is a tar', async () => {
  for (const path of ['BZh9', 'PK\x03\x04'])
    expect(await unpack(tarOf([{ path }]))).toEqual({ [path]: '644 ' });
});

const compress = (command, input = tar) => execSync(command, { input, maxBuffer: 1e8 });

test.each(['gzip', 'xz', 'xz --format=lzma', 'zstd', 'pzstd -c', 'bzip2', 'lz4'])(
  '%s is read, and refused when cut off',
  async (command) => {
    const text = randomBytes(200_000).toString('hex');
    const packed = compress(command, tarOf([{ path: 'big', text }]));
    expect(await unpack(packed)).toEqual({ big: `644 ${text}` });
    await expect(unpack(packed.subarray(0, -2))).rejects.toThrow(/cut off/);
  },
);

test('an upload that breaks off under a decompressor is told as that', async () => {
  async function* breaking() {
    yield compress('xz', tarOf([{ path: 'big', text: randomBytes(50_000) }])).subarray(0, 20_000);
    throw new Error('it broke off');
  }
  await expect(unpack(breaking())).rejects.toThrow('it broke off');
});

test.each([
  ['xz', '/nowhere', /xz is not installed/],
  ['zstd', '/nowhere', /zstd is not installed/],
  ['zstd --long=30', process.env.PATH, /more than 256 MiB/],
])('where %s cannot be read, the command in the message works', async (command, path, cause) => {
  const [cwd, file] = [fs.mkdtempSync(join(directory, 'by-hand-')), "Jo's site"];
  fs.writeFileSync(join(cwd, file), compress(command));
  vi.stubEnv('PATH', path);
  const { message } = await unpack(fs.readFileSync(join(cwd, file)), file).catch((error) => error);
  vi.unstubAllEnvs();
  expect(message).toMatch(cause);
  execFileSync('sh', ['-c', message.split('`')[1]], { cwd });
  expect(await unpack(fs.readFileSync(join(cwd, 'unpacked.tar')))).toEqual(GOOD);
  fs.rmSync(cwd, { recursive: true });
});
