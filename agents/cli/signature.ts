import { hostname, userInfo } from 'node:os';
import type { Signature } from '../../src/release/controls.js';
import { checkMessage } from './write-options.js';

const MOST_CHARS = 200;

function userName(): string {
  try {
    return userInfo().username;
  } catch {
    // A container may run under a user id that has no name.
    return String(process.getuid?.() ?? 'unknown');
  }
}

/** Who gives an order, and why. */
export function sign({ message }: { readonly message?: string }): Signature {
  checkMessage(message);
  return { by: `${userName()}@${hostname()}`.slice(0, MOST_CHARS), message };
}
