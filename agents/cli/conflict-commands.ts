import { Option, type Command } from 'commander';
import { clientCommand, listCommand } from './command-kinds.js';
import type { PageOptions } from './lists.js';

export function addConflictCommands(program: Command): void {
  const conflicts = listCommand(
    program,
    'conflicts',
    'list concurrent changes, and how each pair was settled',
  )
    .option('--open', 'only those that await a ruling')
    .option('--unacknowledged', 'only those that took files off the servers, and are still a problem')
    .action(async (options: PageOptions) => (await import('./conflicts.js')).showConflicts(options));

  clientCommand(
    conflicts,
    'ack [path]',
    'end the problem of conflicts that took files off the servers',
  ).action(async (path: string | undefined, _options, command: Command) =>
    (await import('./conflicts.js')).acknowledgeConflicts(path, command.optsWithGlobals()),
  );

  clientCommand(conflicts, 'resolve <path>', 'rule on an open conflict')
    .option('--use <node>', "make that node's version live")
    .addOption(new Option('--keep-live', 'close it, and change nothing').conflicts('use'))
    .option('-m, --message <text>', "the revision's message")
    .option('--no-check', 'go to all nodes at once, with no health check and no rollback')
    .option('--ignore-freeze', 'make the change although the cluster is frozen')
    .action(async (path: string, _options, command: Command) =>
      (await import('./conflicts.js')).resolveConflict(path, command.optsWithGlobals()),
    );
}
