// A reader of one node's content directory, as a web server is. It shares no code with the product.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join, relative } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

const GAP_MS = 10;

function unlessGone(read) {
  try {
    return read();
  } catch (error) {
    if (error.code !== 'ENOENT') throw error;
  }
}

function collect(file, path, found) {
  unlessGone(() => {
    const stats = fs.lstatSync(file);
    if (stats.isSymbolicLink()) found[path] = `link to ${fs.readlinkSync(file)}`;
    else if (stats.isFile()) found[path] = createHash('sha1').update(fs.readFileSync(file)).digest('hex');
    else {
      // Through the open directory, so that a swap in the middle of a look is not taken for a mixture.
      const fd = fs.openSync(file, 'r');
      try {
        for (const name of fs.readdirSync(`/proc/self/fd/${fd}`))
          collect(`/proc/self/fd/${fd}/${name}`, `${path}/${name}`, found);
      } finally {
        fs.closeSync(fd);
      }
    }
  });
  return found;
}

/** By deployment, what each of its files and links holds. */
export const contentOf = ({ dir }) =>
  Object.fromEntries(fs.readdirSync(dir).map((name) => [name, collect(join(dir, name), name, {})]));

/** A page in `root`, and the paths that it names. */
export const page = (root, name) => ({
  path: join(root, name),
  targets: (node) =>
    [...node.read(join(root, name)).matchAll(/(?:src|href)="([^"]+)"/g)].map(([, url]) => join(root, url)),
});

/** An absolute link into `directory`, and the files that must be behind it. */
export const link = (path, directory, files) => ({
  path,
  targets(node) {
    const target = relative(directory, fs.readlinkSync(node.path(path)));
    return files.map((file) => join(target, file));
  },
});

function danglingOf(node, { path, targets }) {
  const named = unlessGone(() => targets(node));
  if (!named) return [`missing: ${path}`];
  const missing = named.filter((target) => !node.has(target));
  const stillNamed = unlessGone(() => targets(node)) ?? [];
  return missing.filter((each) => stillNamed.includes(each)).map((each) => `dangling: ${path} to ${each}`);
}

/**
 * A deployment must be wholly as it was before or as it is after. If the pointer is a deployment of its own,
 * what it named before may outlast the switch of the others.
 */
function mixturesIn(seen, before, after, removalsLag) {
  return Object.keys({ ...before, ...after, ...seen }).flatMap((name) => {
    const [now, old, next] = [seen, before, after].map((content) => content[name] ?? {});
    const strays = Object.keys(now).filter((path) => now[path] !== old[path] && now[path] !== next[path]);
    const lagging = Object.keys(removalsLag ? next : { ...now, ...next }).filter(
      (path) => now[path] !== next[path],
    );
    // Git itself moves its refs, logs and index one by one, and no page is served from there.
    const isWhole = name === '.git' || lagging.length === 0 || isDeepStrictEqual(now, old);
    return [
      ...strays.map((path) => `${path in old || path in next ? 'partial' : 'temporary'}: ${path}`),
      ...(isWhole ? [] : [`mixed: ${name}, at ${lagging.slice(0, 3).join(', ')}`]),
    ];
  });
}

/** Reads the node steadily while `change` runs. Resolves to all that it saw and should not have. */
export async function faultsSeen(node, pointer, change) {
  const isTopLevel = !pointer.path.includes('/');
  const [looks, faults, arrivals] = [[contentOf(node)], [], []];
  const namedBefore = pointer.targets(node);
  const look = () => {
    faults.push(...danglingOf(node, pointer));
    const content = contentOf(node);
    if (!isDeepStrictEqual(content, looks.at(-1))) looks.push(content);
  };
  // Two renames may be closer together than two looks, but the kernel reports them in order.
  const watcher = fs.watch(node.dir, (kind, name) => kind === 'rename' && arrivals.push(name));
  const timer = setInterval(look, GAP_MS);
  try {
    await change();
  } finally {
    clearInterval(timer);
    watcher.close();
  }
  look();
  if (looks.length === 1) faults.push('nothing changed');
  for (const seen of looks) faults.push(...mixturesIn(seen, looks[0], looks.at(-1), isTopLevel));
  if (isTopLevel && arrivals.includes(pointer.path)) {
    const isNew = (path) => !namedBefore.includes(path) && !(path in (looks[0][path.split('/')[0]] ?? {}));
    for (const path of pointer.targets(node).filter(isNew))
      if (arrivals.indexOf(path.split('/')[0]) > arrivals.indexOf(pointer.path))
        faults.push(`early: ${pointer.path} before ${path}`);
  }
  return [...new Set(faults)];
}
