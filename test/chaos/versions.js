// A version is all of one deployment, as `writeTree` takes it: `{ 'app/': null, 'app/index': 'text' }`.
// An absent deployment is `{}`.
import fs from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';

/** The text of a file says which build it is of, so no two builds have a file in common. */
export const textOf = (path, build, lines = 50) => `${path} of build ${build}\n`.repeat(lines);

/** Directories come before what they hold. Successive builds differ in which files they have. */
export function appOf(name, build) {
  const files = [
    ['index', 1],
    ['bundle', 5000],
    ...[0, 1, 2, 3, 4].map((index) => [`lib/${index + (build % 3)}`, 200]),
  ].map(([path, lines]) => [`${name}/${path}`, textOf(path, build, lines)]);
  return { [`${name}/`]: null, [`${name}/lib/`]: null, ...Object.fromEntries(files) };
}

export const deploymentsOn = (node) => fs.readdirSync(node.dir).filter((name) => name !== '.deploysync');

export function versionOn(node, path) {
  const stats = fs.lstatSync(node.path(path), { throwIfNoEntry: false });
  if (!stats) return {};
  if (!stats.isDirectory()) return { [path]: node.read(path) };
  const below = fs.readdirSync(node.path(path)).map((name) => versionOn(node, join(path, name)));
  return Object.assign({ [`${path}/`]: null }, ...below);
}

/** May be asked while the agent replaces the deployment. */
export function shows(node, name, version) {
  try {
    return isDeepStrictEqual(versionOn(node, name), version);
  } catch (error) {
    if (error.code === 'ENOENT') return false;
    throw error;
  }
}

export const isAbsent = (version) => Object.keys(version).length === 0;
export const isAmong = (versions, version) => versions.some((other) => isDeepStrictEqual(other, version));

function describeFile(text) {
  if (text === '') return 'empty';
  if (text.includes('\0')) return 'zero-filled';
  return `build ${/ of build (\d+)/.exec(text)?.[1]}, ${text.length} bytes`;
}

export function describe(version) {
  if (isAbsent(version)) return 'nothing';
  return Object.entries(version)
    .map(([path, text]) => (text === null ? path : `${path} (${describeFile(text)})`))
    .join(', ');
}
