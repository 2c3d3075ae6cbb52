import { jsonBytes } from '../base/json-bytes.js';
import { LIMITS } from '../base/limits.js';

/** What an item's row holds beside its path. */
const ROW_BYTES = 150;
/** The rest is left for the records that an offer names beside its edits. */
const SHARE_OF_A_MESSAGE = 0.9;

/**
 * How many items a change counts as, against `itemsPerChange`. Long paths make it more than it has,
 * since its offer must fit one message, and names a path with the new item and with the one that it `replaces`.
 */
export function sizeOfChange<Edit extends { readonly path: string }>(
  edits: readonly Edit[],
  replaces: (edit: Edit) => boolean,
): number {
  let bytes = 0;
  for (const edit of edits) {
    const pathBytes = jsonBytes(edit.path);
    bytes += pathBytes + (replaces(edit) ? 2 : 1) * (pathBytes + ROW_BYTES);
  }
  const share = bytes / (SHARE_OF_A_MESSAGE * LIMITS.messageBytes);
  return Math.max(edits.length, Math.ceil(share * LIMITS.itemsPerChange));
}
