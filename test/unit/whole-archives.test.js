import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { archiveFault, isArchivePath } from '../../dist/src/repository/archive/archive-fault.js';
import { tarOf } from '../support/tar.js';
import { craftZip } from '../support/zip.js';

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part, 'latin1')));
function waits(bytes, path = 'app.jar') {
  const read = (at, length) => (at < 0 ? Buffer.alloc(0) : bytes.subarray(at, at + length));
  return isArchivePath(path) && archiveFault(path, { size: bytes.length, read }) !== null;
}

const SCRIPT = '#!/bin/bash\nexec java -jar "$0" "$@"\n';
const POINTER = `version https://git-lfs.github.com/spec/v1\noid sha256:${'a'.repeat(64)}\nsize 9\n`;
const inner = craftZip([{ path: 'A.class', text: 'a' }]);
const entries = [
  { path: 'lib/stored.jar', text: inner, method: 0 },
  { path: 'lib/empty.jar', text: craftZip([]), method: 0 },
  { path: 'lib/wide.jar', text: craftZip([{ path: 'B' }], { zip64: Buffer.alloc(0) }), method: 0 },
  { path: 'lib/launched.jar', text: join(SCRIPT, inner), method: 0 },
  // Deflate leaves what it cannot shrink as it is, so this jar's end record shows too.
  { path: 'lib/deflated.jar', text: craftZip([{ path: 'C', text: randomBytes(3000), method: 0 }]) },
  { path: 'index.html', text: 'hello' },
];
const plain = craftZip(entries);
const extensible = { zip64: Buffer.alloc(40, 1) };

test.each(
  Object.entries({
    plain,
    'a script and adjusted offsets': join(SCRIPT, craftZip(entries, { shift: SCRIPT.length })),
    'a script and unadjusted offsets': join(SCRIPT, plain),
    'a comment': craftZip(entries, { comment: 'built today' }),
    'zip64 with extensible data': craftZip(entries, extensible),
    'zip64 after a script': join(SCRIPT, craftZip(entries, extensible)),
    'a digital signature': craftZip(entries, { signature: randomBytes(100) }),
    'a spanning marker': join('PK\x07\x08', craftZip(entries, { shift: 4 })),
    'a marker of spanning that was not needed': join('PK00', craftZip(entries, { shift: 4 })),
    'no entries': craftZip([]),
  }),
)('a zip passes when whole, and waits when cut off at any byte: %s', (_, whole) => {
  expect(waits(whole)).toBe(false);
  const lengths = Array.from(whole.keys());
  expect(lengths.filter((length) => !waits(whole.subarray(0, length)))).toEqual([]);
});

test('a preallocated zip waits until its end record is written', () => {
  for (const whole of [plain, join(SCRIPT, plain)]) {
    const filled = (length) => Buffer.from(whole).fill(0, length);
    const lengths = Array.from(whole.keys()).filter((length) => !filled(length).equals(whole));
    expect(lengths.filter((length) => !waits(filled(length)))).toEqual([]);
  }
});

test.each([
  ['padding', 'app.jar', join(plain, Buffer.alloc(10_240)), false],
  ['an appended signature', 'app.jar', join(plain, '-----BEGIN PGP SIGNATURE-----'), false],
  ['an end record in the comment', 'app.jar', craftZip(entries, { comment: craftZip([]) }), false],
  ['a long script', 'app.jar', join(SCRIPT, '#\n'.repeat(1e6), plain), false],
  ['a long script, cut off', 'app.esa', join(SCRIPT, '#\n'.repeat(1e6), plain.subarray(0, -1)), true],
  ['a new start over an old file', 'app.jar', Buffer.from(plain).fill(7, 4, 600), true],
  ['a cut-off resource adapter', 'db.RAR', plain.subarray(0, 200), true],
  ['a cut-off plugin', 'plugins/git.hpi', plain.subarray(0, 200), true],
  ['a RAR that holds a zip', 'db.rar', join('Rar!\x1a\x07\x00', plain.subarray(0, 200)), false],
  ['a tar that holds a zip', 'x.zip', tarOf([{ path: 'a', text: plain.subarray(0, 200) }]), false],
  ['an empty file', 'logs.tar.gz', join(), false],
  ['text', 'notes.war', join('version 2'), false],
  ['a script with a name that others use', 'report.sar', join(SCRIPT), false],
  ['a placeholder', 'app/lib/none.jar', join(), false],
  ['a broken fixture', 'app/node_modules/x/test/cut.zip', plain.subarray(0, 200), false],
  ['a cut-off jar in a deployment named test', 'test/lib/a.jar', plain.subarray(0, 200), true],
  ['an LFS pointer', 'shop.war', join(POINTER), true],
  ['an LFS pointer', 'site.tar.gz', join(POINTER), true],
])('%s, as %s', (_, path, bytes, expected) => expect(waits(bytes, path)).toBe(expected));
