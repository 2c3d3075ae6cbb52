import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { posix } from 'node:path';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test } from 'vitest';
import { encodeFrames, FrameDecoder } from '../../dist/src/cluster/transport/frames.js';
import { RevisionBundle } from '../../dist/src/cluster/transfer/revision-bundle.js';
import { itemRow } from '../../dist/src/cluster/schemas.js';
import { SocketLink } from '../../dist/src/cluster/transport/socket-link.js';
import { abridge, abridgePath } from '../../dist/src/base/abridge.js';
import { fromRow, toRow } from '../../dist/src/repository/item-row.js';
import { LIMITS } from '../../dist/src/base/limits.js';
import { deploymentOf, fromBytes, nameOf, pathFault, toBytes } from '../../dist/src/repository/path.js';
import { until } from '../support/agents.js';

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

describe('a message that outgrows a frame', () => {
  const huge = 'é'.repeat(LIMITS.frameBytes / 2);
  const lengthsIn = (stream) => {
    const lengths = [];
    for (let at = 0; at < stream.length; at += 8 + lengths.at(-1))
      lengths.push(stream.readUInt32BE(at) + stream.readUInt32BE(at + 4));
    return lengths;
  };

  function lowerLimits(limits) {
    const before = { ...LIMITS };
    Object.assign(LIMITS, limits);
    onTestFinished(() => Object.assign(LIMITS, before));
  }

  test('is the only kind that is encoded differently from protocol 1 as released', () => {
    expect(encode({ head: { a: 1 }, rows: [1, 'b'], bytes: Buffer.from('raw') }, 7).toString('latin1')).toBe(
      '\0\0\0\x28\0\0\0\x03{"part":7,"rows":[1,"b"],"head":{"a":1}}raw',
    );
    const filling = 'x'.repeat(LIMITS.frameBytes - '{"head":""}'.length);
    expect(lengthsIn(encode({ head: filling }))).toEqual([LIMITS.frameBytes]);
    expect(lengthsIn(encode({ head: `${filling}x` })).length).toBeGreaterThan(1);
  });

  test.each([
    ['its head', { head: huge, rows: [], bytes: Buffer.from('raw') }],
    ['one of its rows', { head: 1, rows: ['a', huge, 'b', huge], bytes: Buffer.alloc(0) }],
    ['its bytes', { head: 1, rows: ['a'], bytes: Buffer.from(huge) }],
  ])('by %s arrives whole, in frames within the limit', (_, sent) => {
    const stream = Buffer.concat([encode(sent), encode({ head: 'next' }, 1)]);
    expect(Math.max(...lengthsIn(stream))).toBeLessThanOrEqual(LIMITS.frameBytes);
    const [got, next] = decode(stream, [3, 1_048_590, 5_000_000]);
    const same = JSON.stringify([got.head, got.rows]) === JSON.stringify([sent.head, sent.rows]);
    expect([same, got.bytes.equals(sent.bytes), next.head]).toEqual([true, true, 'next']);
  });

  test('is refused if a slice is missing, or the first promises more than a message', () => {
    const [buffers] = encodeFrames({ head: huge }, 0);
    expect(() => decode(Buffer.concat(buffers.toSpliced(2, 2)))).toThrow('do not add up');
    expect(() => decode(Buffer.concat(buffers.slice(2)))).toThrow('do not add up');
    lowerLimits({ messageBytes: LIMITS.frameBytes / 2 });
    expect(() => decode(Buffer.concat(buffers.slice(0, 2)))).toThrow('a message passes');
  });

  test('is not overtaken on a socket by the heads that follow it', async () => {
    const heads = [];
    const listener = { message: ({ head }) => heads.push(head.number), activity() {}, closed() {} };
    const server = createServer((socket) => new SocketLink(socket).listen(listener)).listen(0, '127.0.0.1');
    await once(server, 'listening');
    const link = new SocketLink(connect(server.address().port, '127.0.0.1'));
    onTestFinished(() => [link.close(), server.close()]);
    for (const number of [1, 2, 3, 4]) link.send({ head: { number, text: number % 2 ? huge : '' } });
    await until(() => heads.length === 4);
    expect(heads).toEqual([1, 2, 3, 4]);
  });

  test.each([
    ['its head', { head: huge }, /2 MiB/, 1],
    ['the number of its rows', { head: 1, rows: Array(101).fill(0) }, /100 rows/, 1],
    ['its rows', { head: 1, rows: Array(100).fill('x'.repeat(30_000)) }, /2 MiB/, 1],
    ['the escapes in its rows', { head: 1, rows: Array(100).fill('\x01'.repeat(10_000)) }, /2 MiB/, 7],
  ])('and by %s the limit of a message gives way to a failure', (_, sent, cause, frames) => {
    lowerLimits({ messageBytes: 2 * 1024 * 1024, rowsPerMessage: 100 });
    expect(() => encode(sent)).toThrow(cause);
    const stream = encode({ ...sent, ifTooLarge: (why) => ({ why }) });
    expect(lengthsIn(stream)).toHaveLength(frames);
    // Twice under one number: pages that the first had left behind would take the second past the limit.
    expect(decode(Buffer.concat([stream, stream])).map(({ head }) => head.why)).toEqual([
      expect.stringMatching(cause),
      expect.stringMatching(cause),
    ]);
  });
});

test('a history that is cut short still names all that lost a conflict in it', () => {
  const lost = (deployment) => ({ deployment, versions: ['ab-1'], reason: 'it lost' });
  const bundle = new RevisionBundle(2500);
  for (const [number, losers] of [[], [lost('a')], [], [lost('b'), lost('a')]].entries())
    bundle.add({ number, losers, message: 'x'.repeat(1000) });
  expect([bundle.cutBy, bundle.revisions.map(({ losers }) => losers)]).toEqual([
    'bytes',
    [[], [lost('a'), lost('b')]],
  ]);
});

test('an abridged text keeps its start, its end and whole characters', () => {
  const text = abridge(`cause${'🙂'.repeat(5000)}cure`, 100);
  expect([text.length <= 100, text.isWellFormed()]).toEqual([true, true]);
  expect(text).toMatch(/^cause🙂+…🙂+cure$/u);
});

describe('paths', () => {
  test('that are abridged are still paths, of the same deployment and name', () =>
    holds(
      fc.array(fc.integer({ min: 1, max: 255 }), { minLength: 1, maxLength: 60, size: 'max' }),
      (lengths) => {
        const path = lengths.map((length, index) => String(index % 10).repeat(length)).join('/');
        const short = abridgePath(path);
        expect(short.length).toBeLessThanOrEqual(LIMITS.listedPathChars);
        expect([pathFault(short), deploymentOf(short), nameOf(short)]).toEqual([
          null,
          deploymentOf(path),
          nameOf(path),
        ]);
      },
    ));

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
