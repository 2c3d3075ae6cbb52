// Preloaded into an agent, to fail its writes. At each SIGUSR2 it reads the JSON file that FAIL_AT names:
// `{ "packs sync": "EIO" }` fails that kind of write until the next signal, and `"after": 2` lets two through first.
//
// A kind is a place (packs, kept, staging, content) and an act (create, write, sync, syncfs, mkdir, link,
// rename, remove, and also read), or else "index pages" or "index header".
import fs from 'node:fs';
import { createRequire, syncBuiltinESMExports } from 'node:module';
import { constants } from 'node:os';
import { dirname } from 'node:path';
import { getSystemErrorMap } from 'node:util';

const { openSync, readFileSync, readlinkSync, realpathSync } = fs;
let faults = {};
let struck = new Set();
process.on('SIGUSR2', () => {
  faults = JSON.parse(readFileSync(process.env.FAIL_AT, 'utf8'));
  struck = new Set();
  console.log('armed');
});

/** The code to fail with, if any. */
function strikes(kind) {
  if (!faults[kind] || faults.after-- > 0) return undefined;
  if (!struck.has(kind)) console.log(`struck ${kind}`);
  struck.add(kind);
  return faults[kind];
}

function placeOf(file) {
  try {
    // The agent names paths by way of /proc/self/fd.
    const path =
      typeof file === 'number' ? readlinkSync(`/proc/self/fd/${file}`) : realpathSync(dirname(`${file}`));
    return (
      /\/state\/(packs|kept|staging)\b/.exec(path)?.[1] ?? (path.includes('/webapps') ? 'content' : null)
    );
  } catch {
    return null;
  }
}

function codeFor(act, files) {
  if (!Object.keys(faults).some((kind) => kind.endsWith(` ${act}`))) return undefined;
  return files.map((file) => strikes(`${placeOf(file)} ${act}`)).find(Boolean);
}

function errorFor(act, files) {
  const code = codeFor(act, files);
  const text = code && getSystemErrorMap().get(-constants.errno[code])[1];
  return code && Object.assign(new Error(`${code}: ${text}, ${act}`), { code });
}

const ACTS = {
  create: ['openSync'],
  write: ['write', 'writeSync', 'writevSync', 'writeFileSync'],
  read: ['read', 'readSync'],
  sync: ['fsync', 'fsyncSync', 'fdatasync', 'fdatasyncSync'],
  mkdir: ['mkdirSync'],
  link: ['linkSync'],
  rename: ['renameSync'],
  remove: ['unlinkSync', 'rmdirSync', 'rmSync'],
};
for (const [act, names] of Object.entries(ACTS)) {
  for (const name of names) {
    const original = fs[name];
    fs[name] = (...args) => {
      const creates = act !== 'create' || /^[wa]/.test(args[1]);
      const error = creates && errorFor(act, args.slice(0, act === 'link' || act === 'rename' ? 2 : 1));
      if (!error) return original(...args);
      if (name.endsWith('Sync')) throw error;
      return process.nextTick(args.at(-1), error);
    };
    // `promisify` reads from these what a callback's values are called.
    for (const symbol of Object.getOwnPropertySymbols(original)) fs[name][symbol] = original[symbol];
  }
}
syncBuiltinESMExports();

// The agent gets the same instances of these two.
const [koffi, lmdb] = ['koffi', 'lmdb'].map(createRequire(import.meta.url));
const [{ load }, { open }] = [koffi, lmdb];
const [dup, dup2] = ['int dup(int)', 'int dup2(int, int)'].map((signature) => load(null).func(signature));

koffi.load = (...args) => {
  const library = load(...args);
  return {
    func(signature) {
      const call = library.func(signature);
      const refuse = (code) => (koffi.errno(constants.errno[code]), -1);
      if (signature.includes('renameat2'))
        return (...given) => {
          const code = codeFor('rename', [given[1].subarray(0, -1), given[3].subarray(0, -1)]);
          return code ? refuse(code) : call(...given);
        };
      if (!signature.includes('syncfs')) return call;
      return {
        async(fd, done) {
          const code = codeFor('syncfs', [fd]);
          return code ? process.nextTick(() => done(null, refuse(code))) : call.async(fd, done);
        },
      };
    },
  };
};

/** LMDB writes its header through the one that has O_DSYNC, and all other pages through the other. */
function descriptorOf(index, header) {
  return fs.readdirSync('/proc/self/fd').find((fd) => {
    if (!fs.existsSync(`/proc/self/fd/${fd}`) || readlinkSync(`/proc/self/fd/${fd}`) !== realpathSync(index))
      return false;
    const flags = parseInt(/flags:\s+(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'))[1], 8);
    return Boolean(flags & fs.constants.O_DSYNC) === header;
  });
}

// LMDB's own write fails, into /dev/full, so that what it does next is real too.
lmdb.open = (index, ...rest) => {
  const root = open(index, ...rest);
  const { transactionSync } = root;
  root.transactionSync = (...args) => {
    const kind = ['index pages', 'index header'].find(strikes);
    if (!kind) return transactionSync.apply(root, args);
    const fd = Number(descriptorOf(index, kind === 'index header'));
    const [saved, full] = [dup(fd), openSync('/dev/full', 'w')];
    dup2(full, fd);
    try {
      return transactionSync.apply(root, args);
    } catch (error) {
      if (error.code === constants.errno.ENOSPC) error.code = constants.errno[faults[kind]];
      throw error;
    } finally {
      dup2(saved, fd);
      for (const spare of [saved, full]) fs.closeSync(spare);
    }
  };
  return root;
};
