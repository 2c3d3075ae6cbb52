import type { Part } from '../store/objects.js';

/** The specification of Git LFS keeps a pointer below this. */
export const MOST_POINTER_BYTES = 1024;

const POINTER =
  /^version (?:https:\/\/(?:git-lfs|hawser)\.github\.com\/spec\/v1|http:\/\/git-media\.io\/v\/2)\r?\n(?:ext-.*\r?\n)*oid sha256:([0-9a-f]{64})\r?\nsize (\d{1,15})\s*$/;

/** The file that a Git LFS pointer stands for. LFS names it by its SHA-256, as the store does. */
export function pointedTo(bytes: Buffer): Part | null {
  const [, hash, size] = (bytes.length < MOST_POINTER_BYTES && POINTER.exec(bytes.toString('latin1'))) || [];
  return hash === undefined ? null : { hash, size: Number(size) };
}
