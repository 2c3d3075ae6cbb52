import type * as Crypto from 'node:crypto';
import type * as Fs from 'node:fs';
import { createRequire } from 'node:module';
import type * as Url from 'node:url';
import type * as V8 from 'node:v8';
import type * as Vm from 'node:vm';

// Runs what scripts/bundle.js has joined, from V8's compiled code where an earlier run has left that.

const directory = new URL('../../bundle/', import.meta.url);
const require = createRequire(directory);
// Importing a built-in would load all that it offers lazily.
const { createHash } = require('node:crypto') as typeof Crypto;
const fs = require('node:fs') as typeof Fs;
const { fileURLToPath } = require('node:url') as typeof Url;
const { cachedDataVersionTag, setFlagsFromString } = require('node:v8') as typeof V8;
const { Script } = require('node:vm') as typeof Vm;

const CHECKSUM_BYTES = 32;
const modules = require.cache as Record<string, { exports: unknown } | undefined>;

/** V8 checks only the source's length, and would run a torn or damaged cache. */
const checksumOf = (source: Buffer, code: Buffer) =>
  createHash('sha256').update(source).update(code).digest();

function readCache(file: string, source: Buffer): Buffer | undefined {
  try {
    const bytes = fs.readFileSync(file);
    const code = bytes.subarray(CHECKSUM_BYTES);
    return checksumOf(source, code).equals(bytes.subarray(0, CHECKSUM_BYTES)) ? code : undefined;
  } catch {
    return undefined;
  }
}

function compile(filename: string): Vm.Script {
  const source = fs.readFileSync(filename);
  const text = `(function (exports, require, module, __filename, __dirname, __import) {${source.toString()}\n})`;
  // The tag stands for V8's version and flags.
  const cache = `${filename}.${cachedDataVersionTag()}.cache`;
  const cachedData = readCache(cache, source);
  if (cachedData) return new Script(text, { filename, cachedData });
  let fd;
  try {
    fd = fs.openSync(cache, 'w', 0o644);
  } catch {
    return new Script(text, { filename });
  }
  // Every function, and not only those that this run calls.
  setFlagsFromString('--no-lazy');
  const script = new Script(text, { filename });
  setFlagsFromString('--lazy');
  try {
    const code = script.createCachedData();
    fs.writevSync(fd, [checksumOf(source, code), code]);
  } catch {
    // The next run tries again.
  } finally {
    fs.closeSync(fd);
  }
  return script;
}

const requireInBundle = (name: string): unknown =>
  name.startsWith('./') ? loadBundle(name.slice(2)) : require(name);

export function loadBundle(name: string): unknown {
  const filename = fileURLToPath(new URL(name, directory));
  let module = modules[filename];
  if (!module) {
    const run = compile(filename).runInThisContext() as (...args: unknown[]) => void;
    module = modules[filename] = { exports: {} };
    try {
      const importModule = (specifier: string): Promise<unknown> => import(specifier);
      run(module.exports, requireInBundle, module, filename, fileURLToPath(directory), importModule);
    } catch (error) {
      modules[filename] = undefined;
      throw error;
    }
  }
  return module.exports;
}
