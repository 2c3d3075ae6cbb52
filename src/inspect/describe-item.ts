import { isLive, type Item } from '../repository/item.js';
import { short } from './findings.js';

export function describeItem(item: Item | null | undefined): string {
  if (!isLive(item)) return 'nothing';
  if (item.linkTarget !== undefined) return `a symlink to ${item.linkTarget}`;
  const details = `mode ${(item.mode ?? 0).toString(8)}, version ${item.version ?? 'unknown'}`;
  return item.directory
    ? `a directory (${details})`
    : `the file ${short(item.hash)} (${item.size ?? 0} B, ${details})`;
}
