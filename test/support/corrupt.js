import fs from 'node:fs';
import { join } from 'node:path';
import koffi from 'koffi';
import { LmdbDatabase } from '../../dist/src/repository/index/lmdb-database.js';

const MEMORY = '/dev/shm';
const [PROT_READ_WRITE, MAP_SHARED] = [3, 1];

export const canCorrupt = process.platform === 'linux' && fs.existsSync(MEMORY);

/** Moves the nodes' directories to a tmpfs, where `corrupt` works. Call it before they start. */
export function inMemory(...nodes) {
  const root = fs.mkdtempSync(join(MEMORY, 'deploysync-test-'));
  nodes[0].cluster.cleanups.push(() => fs.rmSync(root, { recursive: true }));
  for (const node of nodes) {
    const dir = join(root, node.name, 'webapps');
    fs.cpSync(node.dir, dir, { recursive: true });
    Object.assign(node, { dir, stateDir: join(root, node.name, 'state') });
  }
}

/**
 * Writes over the start of a file, and leaves all that `lstat` shows. On tmpfs, a page of a shared
 * mapping that has been read can be written with no fault, and so with no new times.
 */
export function corrupt(file, text = 'ROT') {
  const libc = koffi.load(null);
  const signature = () => {
    const { ino, size, mtimeNs, ctimeNs } = fs.lstatSync(file, { bigint: true });
    return `${ino} ${size} ${mtimeNs} ${ctimeNs}`;
  };
  const before = signature();
  const fd = fs.openSync(file, 'r+');
  const page = libc.func('void *mmap(void *, size_t, int, int, int, long)')(
    null,
    text.length,
    PROT_READ_WRITE,
    MAP_SHARED,
    fd,
    0,
  );
  const copy = libc.func('void *memcpy(void *, const void *, size_t)');
  copy(Buffer.alloc(1), page, 1);
  copy(page, Buffer.from(text), text.length);
  libc.func('int munmap(void *, size_t)')(page, text.length);
  fs.closeSync(fd);
  if (signature() !== before) throw new Error(`the corruption of ${file} is not silent here`);
}

/** Gives a stopped node's symlink another target. No call does that in place, so the index is made to expect the new one's `lstat`. */
export async function corruptLink(node, path, target) {
  fs.unlinkSync(node.path(path));
  fs.symlinkSync(target, node.path(path));
  const { ino, mode, mtimeMs, ctimeMs } = fs.lstatSync(node.path(path));
  const database = new LmdbDatabase(join(node.stateDir, 'index.mdb'));
  const placed = database.table('placed');
  placed.put(path, placed.get(path).with(1, [ino, mode, mtimeMs, ctimeMs]));
  await database.close();
}

/** Node's flags for an agent to which, after SIGUSR2, the file that is then at `file` gives I/O errors. */
export function badSectorIn(file) {
  const source = `
    import fs from 'node:fs';
    const idOf = ({ ino, birthtimeMs }) => ino + ' ' + birthtimeMs;
    const { read, readSync } = fs;
    let bad;
    process.on('SIGUSR2', () => {
      bad = idOf(fs.statSync(${JSON.stringify(file)}));
      console.log('armed');
    });
    const isBad = (fd) => bad && idOf(fs.fstatSync(fd)) === bad;
    const error = Object.assign(new Error('EIO: i/o error, read'), { code: 'EIO' });
    fs.read = Object.defineProperties(
      (fd, ...rest) => (isBad(fd) ? rest.at(-1)(error) : read(fd, ...rest)),
      Object.getOwnPropertyDescriptors(read),
    );
    fs.readSync = (fd, ...rest) => {
      if (isBad(fd)) throw error;
      return readSync(fd, ...rest);
    };`;
  return ['--import', `data:text/javascript,${encodeURIComponent(source)}`];
}

/** Writes over `bytes` wherever a file below `root` has them. */
export function corruptStored(root, bytes, text = 'ROT') {
  let found = 0;
  for (const name of fs.readdirSync(root, { recursive: true })) {
    const file = join(root, name);
    if (!fs.statSync(file).isFile()) continue;
    const stored = fs.readFileSync(file);
    const fd = fs.openSync(file, 'r+');
    // Two fetches at once each append the object, and the index names only the later.
    for (let at = -1; (at = stored.indexOf(bytes, at + 1)) >= 0;) found += fs.writeSync(fd, text, at);
    fs.closeSync(fd);
  }
  if (found === 0) throw new Error(`${root} does not hold those bytes`);
}
