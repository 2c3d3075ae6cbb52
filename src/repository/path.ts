import { isUtf8 } from 'node:buffer';
import { LIMITS } from '../base/limits.js';

// A path is a string with '/' between names. A byte that is not UTF-8 is held as the lone
// surrogate U+DC00 + byte, which no real text contains, so every name survives the round trip.
const LONE_SURROGATE = /[\ud800-\udfff]/u;

/** The one top-level name that is never content: staging lives there when it has to. */
export const RESERVED_NAME = '.deploysync';

export function hasRawBytes(text: string): boolean {
  return LONE_SURROGATE.test(text);
}

export function toBytes(text: string): Buffer {
  if (!hasRawBytes(text)) return Buffer.from(text);
  return Buffer.concat(
    Array.from(text, (char) =>
      hasRawBytes(char) ? Buffer.of(char.charCodeAt(0) & 0xff) : Buffer.from(char),
    ),
  );
}

export function fromBytes(bytes: Buffer): string {
  if (isUtf8(bytes)) return bytes.toString();
  let text = '';
  for (let at = 0; at < bytes.length;) {
    const length = [1, 2, 3, 4].find((count) => isUtf8(bytes.subarray(at, at + count)));
    text += length
      ? bytes.toString('utf8', at, at + length)
      : String.fromCharCode(0xdc00 + bytes.readUInt8(at));
    at += length ?? 1;
  }
  return text;
}

export function deploymentOf(path: string): string {
  const slash = path.indexOf('/');
  return slash < 0 ? path : path.slice(0, slash);
}

/** '' for a deployment. */
export function parentOf(path: string): string {
  return path.slice(0, Math.max(0, path.lastIndexOf('/')));
}

export function nameOf(path: string): string {
  return path.slice(path.lastIndexOf('/') + 1);
}

export function childOf(parent: string, name: string): string {
  return parent === '' ? name : `${parent}/${name}`;
}

export function isAtOrBelow(path: string, root: string): boolean {
  return path.startsWith(root) && (path.length === root.length || path[root.length] === '/');
}

/** Sorts so that a directory is followed at once by everything below it. */
export function inTreeOrder<T>(values: Iterable<T>, pathOf: (value: T) => string): T[] {
  return Array.from(values, (value) => ({ value, key: pathOf(value).replaceAll('/', '\0') }))
    .sort((a, b) => (a.key < b.key ? -1 : a.key > b.key ? 1 : 0))
    .map(({ value }) => value);
}

/** Splits values in tree order into runs of a root and, where it `encloses`, all that lies below it. */
export function subtrees<T>(
  sorted: readonly T[],
  pathOf: (value: T) => string,
  encloses: (value: T) => boolean = () => true,
): [T, ...T[]][] {
  const runs: [T, ...T[]][] = [];
  for (const value of sorted) {
    const run = runs.at(-1);
    if (run && encloses(run[0]) && isAtOrBelow(pathOf(value), pathOf(run[0]))) run.push(value);
    else runs.push([value]);
  }
  return runs;
}

export function byDeployment<T>(values: Iterable<T>, pathOf: (value: T) => string): Map<string, T[]> {
  const groups = new Map<string, T[]>();
  for (const value of values) {
    const deployment = deploymentOf(pathOf(value));
    const group = groups.get(deployment);
    if (group) group.push(value);
    else groups.set(deployment, [value]);
  }
  return groups;
}

const BAD_NAME = /(?:^|\/)\.{0,2}(?:\/|$)/;

/** Why this cannot be an item's path, or null if it can. */
export function pathFault(path: string): string | null {
  if (BAD_NAME.test(path)) return 'it is absolute, or has an empty name, "." or ".."';
  if (path.includes('\0')) return 'it holds a NUL byte';
  if (isAtOrBelow(path, RESERVED_NAME)) return `${RESERVED_NAME} is reserved`;
  // Two spellings of the same bytes would be two records for one file.
  if (hasRawBytes(path) && fromBytes(toBytes(path)) !== path) return 'its bytes are not in canonical form';
  // A UTF-16 unit takes at most three bytes, so a short path need not be measured.
  if (path.length * 3 <= LIMITS.nameBytes) return null;
  if (toBytes(path).length > LIMITS.pathBytes) return `it is longer than ${LIMITS.pathBytes} bytes`;
  const names = path.split('/');
  if (names.length > LIMITS.pathDepth) return `it is deeper than ${LIMITS.pathDepth} levels`;
  if (names.some((name) => name.length * 3 > LIMITS.nameBytes && toBytes(name).length > LIMITS.nameBytes)) {
    return `a name in it is longer than ${LIMITS.nameBytes} bytes`;
  }
  return null;
}
