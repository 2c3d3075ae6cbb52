import { fstatSync, ftruncateSync } from 'node:fs';
import { writeAll } from './file-io.js';

/** The least that a filesystem leaves unallocated. */
export const PAGE_BYTES = 4096;
const ZEROS = Buffer.alloc(PAGE_BYTES);

/** For up to a page. Of data, it looks at one byte as a rule. */
export const areZeros = (bytes: Buffer, start: number, end: number): boolean =>
  bytes[start] === 0 && bytes[end - 1] === 0 && ZEROS.compare(bytes, start, end, 0, end - start) === 0;

export const hasHoles = (fd: number, size: number): boolean => fstatSync(fd).blocks * 512 < size;

/**
 * What is left of a block without its pages of zeros, as offsets in it. It lies at `position` in its file. A page
 * may be split between two blocks, so parts of one count too.
 */
export function dataIn(block: Buffer, position: number): [start: number, end: number][] {
  const runs: [number, number][] = [];
  let start = 0;
  for (let at = 0, end; at < block.length; at = end) {
    end = Math.min(block.length, at + PAGE_BYTES - ((position + at) % PAGE_BYTES));
    if (!areZeros(block, at, end)) continue;
    if (at > start) runs.push([start, at]);
    start = end;
  }
  if (start < block.length) runs.push([start, block.length]);
  return runs;
}

/** Fills a new file from its start, and leaves a hole for each page of zeros. */
export class SparseWriter {
  size = 0;

  constructor(private readonly fd: number) {}

  write(block: Buffer): void {
    const runs = dataIn(block, this.size);
    const bytes = runs.reduce((sum, [start, end]) => sum + end - start, 0);
    // The length comes first. It makes a hole at the end, and XFS allocates ahead of a write that extends a file.
    if (bytes < block.length) ftruncateSync(this.fd, this.size + block.length);
    for (const [start, end] of runs) writeAll(this.fd, block.subarray(start, end), this.size + start);
    this.size += block.length;
  }
}
