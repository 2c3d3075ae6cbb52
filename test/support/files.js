import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { dirname, join } from 'node:path';

/** Writes `{ 'a/b.txt': 'text', 'empty/': null }` below `root`. */
export function writeTree(root, files) {
  for (const [path, content] of Object.entries(files)) {
    fs.mkdirSync(path.endsWith('/') ? join(root, path) : dirname(join(root, path)), { recursive: true });
    if (!path.endsWith('/')) fs.writeFileSync(join(root, path), content);
  }
}

function walk(root, visit, prefix = '') {
  for (const raw of fs.readdirSync(root, 'buffer').sort(Buffer.compare)) {
    const file = Buffer.concat([Buffer.from(root), Buffer.from('/'), raw]);
    const path =
      prefix + (Buffer.from(raw.toString()).equals(raw) ? raw.toString() : `<${raw.toString('hex')}>`);
    if (path === '.deploysync') continue;
    const stats = fs.lstatSync(file);
    visit(path, file, stats);
    if (stats.isDirectory()) walk(file, visit, `${path}/`);
  }
}

/** The text of every file below `root`, by path. */
export function readTree(root) {
  const files = {};
  walk(root, (path, file, stats) => stats.isFile() && (files[path] = fs.readFileSync(file, 'utf8')));
  return files;
}

/** Everything that must be the same on every node. It shares no code with the product's scanner. */
export function fingerprint(root) {
  const entries = {};
  walk(root, (path, file, stats) => {
    const mode = (stats.mode & 0o7777).toString(8);
    if (stats.isSymbolicLink()) entries[path] = `link ${fs.readlinkSync(file, 'buffer').toString('hex')}`;
    else if (stats.isDirectory()) entries[path] = `directory ${mode}`;
    else if (stats.isFile()) {
      entries[path] =
        `file ${mode} ${Math.floor(stats.mtimeMs / 1000)} ${createHash('sha1').update(fs.readFileSync(file)).digest('hex')}`;
    }
  });
  return entries;
}

export function bytesBelow(root) {
  let bytes = 0;
  walk(root, (_path, _file, stats) => (bytes += stats.size));
  return bytes;
}

/** A zip of stored entries. The checksums are left at zero, as nothing here unpacks it. */
export function zipOf(entries) {
  const parts = [];
  const directory = [];
  let offset = 0;
  for (const [name, content] of Object.entries(entries)) {
    const data = Buffer.from(content);
    const local = Buffer.alloc(30);
    local.writeUInt32LE(0x04034b50);
    for (const at of [18, 22]) local.writeUInt32LE(data.length, at);
    local.writeUInt16LE(name.length, 26);
    const central = Buffer.alloc(46);
    central.writeUInt32LE(0x02014b50);
    for (const at of [20, 24]) central.writeUInt32LE(data.length, at);
    central.writeUInt16LE(name.length, 28);
    central.writeUInt32LE(offset, 42);
    parts.push(local, Buffer.from(name), data);
    directory.push(central, Buffer.from(name));
    offset += 30 + name.length + data.length;
  }
  const end = Buffer.alloc(22);
  end.writeUInt32LE(0x06054b50);
  for (const at of [8, 10]) end.writeUInt16LE(directory.length / 2, at);
  end.writeUInt32LE(Buffer.concat(directory).length, 12);
  end.writeUInt32LE(offset, 16);
  return Buffer.concat([...parts, ...directory, end]);
}
