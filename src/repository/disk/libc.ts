import { createRequire } from 'node:module';
import { getSystemErrorMap } from 'node:util';
import type * as Koffi from 'koffi';
import { toBytes } from '../path.js';

export type Address = string | Buffer;

export interface LibcFunction {
  (...args: unknown[]): number;
  /** Runs it on another thread. The last argument is called with an error, or with null and the result. */
  async(...args: unknown[]): void;
}

/** By `process.arch`. */
type CallNumbers = Readonly<Partial<Record<string, number>>>;

let loaded: { koffi: typeof Koffi; library: ReturnType<typeof Koffi.load> } | null | undefined;

function libc() {
  if (loaded !== undefined) return loaded;
  if (process.platform !== 'linux' || process.env.DEPLOYSYNC_PORTABLE === '1') return (loaded = null);
  try {
    const koffi = createRequire(import.meta.url)('koffi') as typeof Koffi;
    return (loaded = { koffi, library: koffi.load(null) });
  } catch {
    return (loaded = null);
  }
}

/**
 * Declares a function of the C library, which is looked up at its first use. That gives null off Linux,
 * without the optional koffi package, with DEPLOYSYNC_PORTABLE=1, or where the library lacks this one.
 */
export function optional(prototype: string): () => LibcFunction | null {
  let found: LibcFunction | null | undefined;
  return () => {
    try {
      if (found === undefined) found = (libc()?.library.func(prototype) as LibcFunction | undefined) ?? null;
    } catch {
      found = null;
    }
    return found;
  };
}

const syscall = optional('long syscall(long, ...)');

/** A kernel call by its number, for a library that has no function for it. It takes integers and buffers. */
export function systemCall(numbers: CallNumbers): ((...args: (number | Buffer)[]) => number) | null {
  const [call, number] = [syscall(), numbers[process.arch]];
  if (!call || number === undefined) return null;
  return (...args) =>
    call(number, ...args.flatMap((value) => [typeof value === 'number' ? 'long' : 'const void *', value]));
}

/** Of the last call. */
export const errno = (): number => libc()?.koffi.errno() ?? 0;

/** With the `code` that Node's own calls give. */
export function systemError(number = errno()): Error {
  const [code, text] = getSystemErrorMap().get(-number) ?? ['UNKNOWN', `error ${number}`];
  return Object.assign(new Error(`${code}: ${text}`), { code });
}

export const cString = (address: Address): Buffer =>
  Buffer.concat([typeof address === 'string' ? toBytes(address) : address, Buffer.of(0)]);
