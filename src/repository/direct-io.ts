import { constants, openSync, readSync } from 'node:fs';
import { codeOf } from '../base/errors.js';

// Large files go past the page cache. Filling it costs more than the write itself, and would push
// out what the app server has there. Such I/O must be aligned in memory, offset and length.

export const ALIGNMENT = 4096;
const WASM_PAGE_BYTES = 65_536;

export const alignedUp = (bytes: number): number => Math.ceil(bytes / ALIGNMENT) * ALIGNMENT;

declare const WebAssembly: {
  Memory: new (size: { initial: number; maximum: number }) => { buffer: ArrayBuffer };
};

/** A WebAssembly memory is the one buffer that Node aligns to a page. Without it, direct I/O is refused and we fall back. */
export function alignedBuffer(bytes: number): Buffer {
  try {
    const pages = Math.ceil(bytes / WASM_PAGE_BYTES);
    return Buffer.from(new WebAssembly.Memory({ initial: pages, maximum: pages }).buffer, 0, bytes);
  } catch {
    return Buffer.alloc(bytes);
  }
}

/** Undefined where the system or the filesystem has no direct I/O. */
export function openDirect(file: string | Buffer, access: number): number | undefined {
  if (process.platform !== 'linux' || process.env.DEPLOYSYNC_PORTABLE === '1') return undefined;
  return unlessRefused(() => openSync(file, access | constants.O_DIRECT | constants.O_NOFOLLOW));
}

function unlessRefused<Result>(call: () => Result): Result | undefined {
  try {
    return call();
  } catch (error) {
    if (codeOf(error) === 'EINVAL') return undefined;
    throw error;
  }
}

export function readDirect(fd: number, into: Buffer, position: number): number {
  return unlessRefused(() => readSync(fd, into, 0, into.length, position)) ?? 0;
}
