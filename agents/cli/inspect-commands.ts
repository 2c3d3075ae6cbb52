import type { Command } from 'commander';
import type { ClientOptions } from './client.js';
import { clientCommand } from './command-kinds.js';
import type { VerifyOptions } from './verify.js';

export function addInspectCommands(program: Command): void {
  clientCommand(program, 'locate <path>', "show every node's version of an item").action(
    async (path: string, options: ClientOptions) => (await import('./locate.js')).locate(path, options),
  );
  clientCommand(program, 'verify', 'rehash the files and stores of all nodes, and list what differs')
    .option('--repair', 'mend it from a good copy, and keep the bad bytes')
    .action(async (options: VerifyOptions) => (await import('./verify.js')).verify(options));
}
