import { posix } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { encodeFrames, FrameDecoder } from '../../dist/src/cluster/frames.js';
import { itemRow } from '../../dist/src/cluster/schemas.js';
import { fromRow, toRow } from '../../dist/src/repository/item-row.js';
import { LIMITS } from '../../dist/src/repository/limits.js';
import { fromBytes, pathFault, toBytes } from '../../dist/src/repository/path.js';

const holds = (...args) => fc.assert(fc.property(...args), { seed: 7420, numRuns: 1000 });
const bytes = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array));
const json = fc.jsonValue({ maxDepth: 2 }).map((value) => JSON.parse(JSON.stringify(value)));
const encode = (message, part = 0) => Buffer.concat([...encodeFrames(message, part)].flat());

function decode(stream, cuts = []) {
  const messages = [];
  const decoder = new FrameDecoder((message) => messages.push(message));
  const points = [0, ...cuts.map((cut) => cut % (stream.length + 1)).sort((a, b) => a - b), stream.length];
  for (const [index, end] of points.slice(1).entries()) decoder.push(stream.subarray(points[index], end));
  return messages;
}

describe('the frame decoder', () => {
  const message = fc.record({ head: json, rows: fc.array(json, { maxLength: 5 }), bytes: bytes() });

  test('gives back what was sent, however the stream is cut', () =>
    holds(fc.array(message, { maxLength: 4 }), fc.array(fc.nat()), (messages, cuts) => {
      expect(decode(Buffer.concat(messages.map(encode)), cuts)).toEqual(
        messages.map((sent) => ({ ...sent })),
      );
    }));

  test('puts long lists together again, with other messages between their pages', () => {
    const rows = Array.from({ length: 50_000 }, (_, index) => [`row ${index}`, '\udce9']);
    const pages = [...encodeFrames({ head: 'long', rows }, 1)].flat();
    expect(pages.length).toBeGreaterThan(2);
    const messages = decode(Buffer.concat([pages[0], encode({ head: 'beat' }, 2), ...pages.slice(1)]));
    expect(messages.map(({ head }) => head)).toEqual(['beat', 'long']);
    expect(messages[1].rows).toEqual(rows);
  });

  test('meets garbage and damaged frames with its own error or a well-formed message, and nothing else', () => {
    const damaged = fc.tuple(message, fc.nat(), fc.nat(255)).map(([sent, at, byte]) => {
      const stream = encode(sent);
      stream[at % stream.length] = byte;
      return stream;
    });
    holds(fc.oneof(bytes({ maxLength: 200 }), damaged), (stream) => {
      let messages = [];
      try {
        messages = decode(stream);
      } catch (error) {
        expect(error.code).toBe('bad-frame');
      }
      for (const { rows, head } of messages)
        expect([Array.isArray(rows), head !== undefined]).toEqual([true, true]);
    });
  });

  test('refuses an oversized frame from its first eight bytes, and too many unfinished messages', () => {
    const prefix = Buffer.alloc(8);
    prefix.writeUInt32BE(LIMITS.frameBytes + 1);
    expect(() => decode(prefix)).toThrow(`passes the limit of ${LIMITS.frameBytes}`);
    const rows = ['x'.repeat(300_000), 'y'];
    const firstPages = Array.from(
      { length: 2 * LIMITS.requestsPerPeer + 1 },
      (_, part) => encodeFrames({ head: 1, rows }, part).next().value[0],
    );
    expect(() => decode(Buffer.concat(firstPages))).toThrow('unfinished messages');
  });
});

describe('paths', () => {
  const pieces = [
    'a',
    'é',
    '.',
    '..',
    '/',
    '/',
    '\0',
    '\\',
    '.deploysync',
    '\udcc3',
    '\udca9',
    '\ud800',
    ' ',
  ];
  const tricky = fc.array(fc.constantFrom(...pieces), { maxLength: 8 }).map((parts) => parts.join(''));

  test('keep any bytes, also through JSON', () =>
    holds(bytes(), (name) => {
      expect(toBytes(JSON.parse(JSON.stringify(fromBytes(name)))).equals(name)).toBe(true);
    }));

  test('that pass the check stay below the root, and have one spelling', () =>
    holds(tricky, (path) => {
      fc.pre(pathFault(path) === null);
      const real = toBytes(path).toString('latin1');
      expect(posix.resolve('/root', real)).toBe(`/root/${real}`);
      expect([real.includes('\0'), real.split('/')[0] === '.deploysync', fromBytes(toBytes(path))]).toEqual([
        false,
        false,
        path,
      ]);
    }));

  test('pass the check if Linux allows them', () =>
    holds(
      fc.array(bytes({ minLength: 1, maxLength: 255, size: 'max' }), { minLength: 1, maxLength: 16 }),
      (names) => {
        const path = names
          .map((name) =>
            fromBytes(Buffer.from(name.map((byte) => (byte === 0 || byte === 0x2f ? 0x41 : byte)))),
          )
          .join('/');
        fc.pre(!path.split('/').some((name) => name === '.' || name === '..'));
        expect(pathFault(path)).toBeNull();
      },
    ));

  test.each([
    ['é'.repeat(128), /longer than 255/],
    [`${'d/'.repeat(LIMITS.pathDepth)}x`, /deeper than/],
    [`${`${'d'.repeat(200)}/`.repeat(82)}x`, /longer than 16384/],
  ])('past a limit are refused by name, case %#', (path, fault) => {
    expect(pathFault(path)).toMatch(fault);
  });

  test('from a peer are checked as part of every item', () => {
    const file = {
      relativePath: 'a/b',
      directory: false,
      removed: false,
      timestamp: 1,
      originatingNode: 'n',
      version: 'ab-1',
      mode: 0o644,
      hash: 'a'.repeat(64),
      size: 1,
      mtime: 2.5,
    };
    expect(fromRow(itemRow.parse(toRow(file)))).toEqual(file);
    holds(tricky, (relativePath) => {
      expect(itemRow.safeParse(toRow({ ...file, relativePath })).success).toBe(
        pathFault(relativePath) === null,
      );
    });
    for (const wrong of [
      { mode: 0o4755 },
      { hash: '../x' },
      { size: -1 },
      { timestamp: 1e99 },
      { version: '__proto__-1' },
    ]) {
      expect(itemRow.safeParse(toRow({ ...file, ...wrong })).success).toBe(false);
    }
  });
});
