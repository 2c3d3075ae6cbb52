import { LIMITS } from './limits.js';

const GAP = '…';

/** Leaves out the middle of a long text: its start names the thing, and its end the cure. */
export function abridge(text: string, mostChars: number = LIMITS.reasonChars): string {
  if (text.length <= mostChars) return text;
  const half = Math.floor((mostChars - GAP.length) / 2);
  // Neither cut may fall inside a surrogate pair.
  const start = text.slice(0, half).replace(/[\ud800-\udbff]$/, '');
  return start + GAP + text.slice(-half).replace(/^[\udc00-\udfff]/, '');
}

/** Leaves out whole names from the middle, so that it is still a path, in the same deployment and with the same last name. */
export function abridgePath(path: string): string {
  if (path.length <= LIMITS.listedPathChars) return path;
  const half = LIMITS.listedPathChars / 2 - GAP.length;
  const [start, end] = [path.lastIndexOf('/', half - 1), path.indexOf('/', path.length - half)];
  // Only what is no valid path has so long a name.
  if (start < 0 || end < 0) return abridge(path, LIMITS.listedPathChars);
  return `${path.slice(0, start)}/${GAP}${path.slice(end)}`;
}
