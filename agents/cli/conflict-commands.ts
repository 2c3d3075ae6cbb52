import { Option, type Command } from 'commander';
import type { ClientOptions } from './client.js';
import { clientCommand, listCommand } from './command-kinds.js';
import type { PageOptions } from './lists.js';

/** `conflicts` and `site`. */
export function addConflictCommands(program: Command): void {
  const conflicts = listCommand(
    program,
    'conflicts',
    'list concurrent changes, and how each pair was settled',
  )
    .option('--open', 'only those that await a ruling')
    .action(async (options: PageOptions) => (await import('./conflicts.js')).showConflicts(options));

  clientCommand(conflicts, 'resolve <path>', 'rule on an open conflict')
    .option('--use <node>', "make that node's version live")
    .addOption(new Option('--keep-live', 'close it, and change nothing').conflicts('use'))
    .option('-m, --message <text>', "the revision's message")
    .option('--no-check', 'go to all nodes at once, with no health check and no rollback')
    .action(async (path: string, _options, command: Command) =>
      (await import('./conflicts.js')).resolveConflict(path, command.optsWithGlobals()),
    );

  const site = program.command('site').description('show and manage replication to other sites');
  clientCommand(site, 'status [name]', 'show the queue, lag and counters of each site').action(
    async (name: string | undefined, options: ClientOptions) =>
      (await import('./sites.js')).showSites(name, options),
  );
  for (const [action, description] of [
    ['offline', 'stop sending to a remote, or to all; changes are queued'],
    ['online', 'send to a remote again'],
    ['reset', 'set the counters of discards and conflicts to zero'],
  ] as const) {
    clientCommand(site, `${action} [name]`, description).action(
      async (name: string | undefined, options: ClientOptions) =>
        (await import('./sites.js')).manageSites(action, name, options),
    );
  }
  clientCommand(site, 'push [name]', 'bring a remote online, and send it the full state')
    .option('--no-wait', 'return once the master has the order')
    .action(async (name: string | undefined, options: ClientOptions & { wait: boolean }) =>
      (await import('./sites.js')).pushToSites(name, options),
    );
}
