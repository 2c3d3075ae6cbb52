import { execFileSync } from 'node:child_process';
import { createCipheriv, createHash } from 'node:crypto';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import { MAX_CHUNK_BYTES } from '../../dist/src/repository/store/chunker.js';
import { isSound, partsIn } from '../../dist/src/repository/store/objects.js';
import { BLOCK_BYTES, cutterOf, splitFile } from '../../dist/src/repository/store/split-file.js';
import { zipOf } from '../support/files.js';

const root = fs.mkdtempSync(join(tmpdir(), 'deploysync-test-'));
afterAll(() => fs.rmSync(root, { recursive: true }));

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** Looks random, and is the same in every run. */
const noise = (seed, length) =>
  createCipheriv('aes-256-ctr', Buffer.from(sha256(`${seed}`), 'hex'), Buffer.alloc(16)).update(
    Buffer.alloc(length),
  );

const entriesOf = (count, length) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`lib/${index}`, noise(index, length)]));

/** The sizes of the chunks by hash, having checked that they and the tree make up the file. */
function split(bytes) {
  fs.writeFileSync(join(root, 'file'), bytes);
  const fd = fs.openSync(join(root, 'file'));
  const batches = splitFile(fd, bytes.length);
  const chunks = [];
  let [step, offset] = [batches.next(), 0];
  for (; !step.done; step = batches.next()) {
    for (const {
      hash,
      bytes: { length: size },
    } of step.value) {
      if (size > MAX_CHUNK_BYTES || hash !== sha256(bytes.subarray(offset, (offset += size))))
        throw new Error(`a bad chunk ends at ${offset}`);
      chunks.push({ hash, size });
    }
  }
  fs.closeSync(fd);
  const { hash, tree } = step.value;
  expect([offset, hash]).toEqual([bytes.length, sha256(bytes)]);
  expect(tree.every(isSound)).toBe(true);
  expect(tree.slice(0, -1).flatMap(partsIn)).toEqual(bytes.length > MAX_CHUNK_BYTES ? chunks : []);
  return new Map(chunks.map((chunk) => [chunk.hash, chunk.size]));
}

function newBytes(before, after) {
  const known = split(before);
  return [...split(after)].reduce((sum, [hash, size]) => sum + (known.has(hash) ? 0 : size), 0);
}

test.each([0, 1, MAX_CHUNK_BYTES, MAX_CHUNK_BYTES + 1, 2 ** 20, 3_000_001])(
  'the chunks of %i bytes make up the file',
  (length) => expect(split(noise(0, length)).size).toBeGreaterThan(0),
);

test('a grown entry costs its last chunk, its header and the directory', () => {
  const entries = entriesOf(10, 300_000);
  for (const name of Object.keys(entries)) {
    const grown = { ...entries, [name]: Buffer.concat([entries[name], noise(name, 4096)]) };
    expect(newBytes(zipOf(entries), zipOf(grown))).toBeLessThan(70_000);
  }
});

function cut(bytes, earlier) {
  fs.writeFileSync(join(root, 'file'), bytes);
  const fd = fs.openSync(join(root, 'file'));
  const [next, block, batches] = [cutterOf(fd, bytes.length, earlier), Buffer.alloc(BLOCK_BYTES), []];
  while (!batches.at(-1)?.hash) batches.push(next(block));
  fs.closeSync(fd);
  return {
    chunks: batches.flatMap(({ chunks }) => chunks),
    earlierAt: batches.flatMap(({ earlierAt }) => earlierAt),
  };
}

test('an earlier version moves no cut, and each of its chunks is recognized', () => {
  const entries = { ...entriesOf(4, 300_000), zeros: Buffer.alloc(400_000) };
  const whole = zipOf(entries);
  const versions = [
    whole,
    zipOf({ first: noise('first', 20_000), ...entries }),
    zipOf({ ...entries, 'lib/1': Buffer.concat([entries['lib/1'], noise('more', 50_000)]) }),
    zipOf({ ...entries, 'lib/2': entries['lib/2'].subarray(0, 200_001) }),
    // These are no zips, and so have no cuts around the entries.
    whole.subarray(0, 900_000),
    Buffer.concat([noise('before', 7), whole]),
  ];
  const alone = versions.map((bytes) => cut(bytes).chunks);
  for (const earlier of alone) {
    for (const [index, bytes] of versions.entries()) {
      const { chunks, earlierAt } = cut(bytes, earlier);
      expect(chunks).toEqual(alone[index]);
      expect(earlierAt.map((at) => earlier[at])).toEqual(
        chunks.map((chunk) => earlier.find(({ hash }) => hash === chunk.hash)),
      );
    }
  }
});

test('a rebuild that changes every header costs no large entry', () => {
  const entries = entriesOf(100, 20_000);
  const renamed = Object.fromEntries(Object.entries(entries).map(([name, data]) => [`new/${name}`, data]));
  expect(newBytes(zipOf(entries), zipOf(renamed))).toBeLessThan(12_000);
});

test('tiny entries share chunks, and one more disturbs only its neighbours', () => {
  const entries = entriesOf(1000, 2000);
  expect(split(zipOf(entries)).size).toBeLessThan(100);
  expect(newBytes(zipOf(entries), zipOf({ first: 'new', ...entries }))).toBeLessThan(200_000);
});

const hasZip = process.env.PATH.split(':').some((directory) => fs.existsSync(join(directory, 'zip')));

test.skipIf(!hasZip).each([
  ['zip64', '-fz'],
  ['data descriptors', '-fd'],
  ['a comment', '-z'],
])('an archive that Info-ZIP wrote with %s is cut at its entries', (_, flag) => {
  const contents = Object.values(entriesOf(20, 10_000));
  for (const [index, data] of contents.entries()) fs.writeFileSync(join(root, `${index}`), data);
  execFileSync('zip', ['-q0', flag, `made${flag}.zip`, ...Object.keys(contents)], {
    cwd: root,
    input: flag === '-z' ? 'a comment' : undefined,
  });
  const chunks = split(fs.readFileSync(join(root, `made${flag}.zip`)));
  expect(contents.filter((data) => !chunks.has(sha256(data)))).toEqual([]);
});

test('a zip with a damaged directory or end still makes up the file', () => {
  const sound = zipOf(entriesOf(8, 20_000));
  const damage = fc.tuple(
    fc.integer({ min: 4, max: 450 }),
    fc.oneof(fc.constantFrom(0, 0xffffffff, 0x06054b50, 0x07064b50), fc.nat(sound.length)),
  );
  fc.assert(
    fc.property(fc.array(damage, { minLength: 1, maxLength: 8 }), fc.nat(1), (damages, cutOff) => {
      const zip = Buffer.from(sound);
      for (const [fromEnd, value] of damages) zip.writeUInt32LE(value, zip.length - fromEnd);
      split(zip.subarray(0, zip.length - cutOff));
    }),
    { numRuns: 300 },
  );
});
