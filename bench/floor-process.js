// The least that Node can do for a transfer: TLS with a pre-shared key, one SHA-256 pass on each side, one
// write and a sync. It keeps no store and no history. Run as `send|receive DIRECTORY HOST KEY`.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import tls from 'node:tls';
import { promisify } from 'node:util';

const [role, root, host, key] = process.argv.slice(2);
const TLS = { minVersion: 'TLSv1.3', ciphers: 'TLS_AES_128_GCM_SHA256', ca: [] };
const PORT = 18874;
const [BLOCK_BYTES, PIECE_BYTES, WRITES_AT_ONCE] = [2 ** 21, 2 ** 17, 4];
const psk = Buffer.from(key, 'hex');
const write = promisify(fs.write);

function* entriesAt(path) {
  const stats = fs.lstatSync(join(root, path));
  if (stats.isSymbolicLink()) yield { path, link: fs.readlinkSync(join(root, path)) };
  else yield { path, size: stats.isFile() ? stats.size : undefined };
  if (stats.isDirectory())
    for (const name of fs.readdirSync(join(root, path))) yield* entriesAt(join(path, name));
}

/** The list's length, the list, the files end to end, and their hash. */
async function send(socket, paths) {
  const put = (bytes) => new Promise((resolve) => socket.write(bytes, resolve));
  const entries = paths.flatMap((path) => [...entriesAt(path)]);
  const list = Buffer.from(JSON.stringify(entries));
  await put(Buffer.concat([Buffer.from(String(list.length).padStart(10)), list]));
  const [hash, block] = [createHash('sha256'), Buffer.allocUnsafe(PIECE_BYTES)];
  let filled = 0;
  const flush = () => {
    const bytes = block.subarray(0, filled);
    filled = 0;
    hash.update(bytes);
    return put(bytes);
  };
  for (const { path } of entries.filter(({ size }) => size > 0)) {
    const fd = fs.openSync(join(root, path));
    for (let length; (length = fs.readSync(fd, block, filled, block.length - filled)) > 0;)
      if ((filled += length) === block.length) await flush();
    fs.closeSync(fd);
  }
  await flush();
  await put(hash.digest());
}

/** Yields each buffer that is to be filled next, or a promise to wait for. */
function* receive() {
  const free = Array.from({ length: WRITES_AT_ONCE }, () => ({ block: Buffer.allocUnsafe(BLOCK_BYTES) }));
  for (;;) {
    const list = yield Buffer.allocUnsafe(Number(String(yield Buffer.alloc(10))));
    const [entries, hash] = [JSON.parse(list), createHash('sha256')];
    for (const { path, size, link } of entries) {
      if (link !== undefined) fs.symlinkSync(link, join(root, path));
      else if (size === undefined) fs.mkdirSync(join(root, path), { recursive: true });
      if (size === undefined) continue;
      const fd = fs.openSync(join(root, path), 'w');
      for (let position = 0; position < size; position += BLOCK_BYTES) {
        const [slot] = free;
        if (slot.written) yield slot.written;
        const bytes = yield slot.block.subarray(0, Math.min(BLOCK_BYTES, size - position));
        hash.update(bytes);
        if (size <= BLOCK_BYTES) fs.writeSync(fd, bytes);
        else {
          slot.written = write(fd, bytes, 0, bytes.length, position).then(() => (slot.written = undefined));
          free.push(free.shift());
        }
      }
      if (size > BLOCK_BYTES) yield Promise.all(free.map(({ written }) => written));
      fs.closeSync(fd);
    }
    if (!hash.digest().equals(yield Buffer.alloc(32))) throw new Error('the hashes differ');
    execFileSync('sync', ['-f', root]);
    process.send('done');
  }
}

function dial() {
  const steps = receive();
  let [wanted, filled] = [steps.next().value, 0];
  /** What came while it waited: TLS still delivers what it has decrypted after a pause. */
  let held = null;
  /** False while it waits, in which case it goes on by itself. */
  const take = (bytes) => {
    for (let at = 0; ;) {
      if (wanted instanceof Promise) {
        if (!held) void wanted.then(goOn);
        (held ??= []).push(Buffer.from(bytes.subarray(at)));
        return false;
      }
      if (at === bytes.length) return true;
      const copied = bytes.copy(wanted, filled, at);
      at += copied;
      if ((filled += copied) === wanted.length) [wanted, filled] = [steps.next(wanted).value, 0];
    }
  };
  const goOn = () => {
    const bytes = Buffer.concat(held);
    [wanted, held] = [steps.next().value, null];
    if (take(bytes)) socket.resume();
  };
  const buffer = Buffer.allocUnsafe(2 ** 16);
  const socket = tls.connect({
    ...TLS,
    host,
    port: PORT,
    pskCallback: () => ({ psk, identity: 'floor' }),
    checkServerIdentity: () => undefined,
    onread: { buffer, callback: (length) => take(buffer.subarray(0, length)) },
  });
}

if (role === 'receive') dial();
else {
  const server = tls.createServer({ ...TLS, pskCallback: () => psk });
  server.listen(PORT, host, () => process.send('listening'));
  const [socket] = await once(server, 'secureConnection');
  socket.setNoDelay(true);
  process.on('message', (paths) => void send(socket, paths));
  await send(socket, fs.readdirSync(root));
}
