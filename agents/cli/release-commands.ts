import type { Command } from 'commander';
import { clientCommand } from './command-kinds.js';
import type { ClientOptions } from './client.js';
import type { FreezeOptions, NoticeOptions } from './notices.js';

function addRolloutCommands(program: Command): void {
  const load = () => import('./steer-rollout.js');
  const showRollouts = async (_options: unknown, command: Command) =>
    (await load()).showRollouts(command.optsWithGlobals());
  const rollout = clientCommand(program, 'rollout', 'show, promote or abort rollouts').action(showRollouts);

  clientCommand(rollout, 'status', 'show the rollouts that run or wait, and the queued changes').action(
    showRollouts,
  );

  clientCommand(rollout, 'promote [rev]', 'let a canary go on to the other nodes')
    .option('--no-wait', 'return once the order is given')
    .action(async (revision: string | undefined, _options, command: Command) =>
      (await load()).promote(revision, command.optsWithGlobals()),
    );

  clientCommand(rollout, 'abort [rev|id]', 'roll back a rollout, or drop a queued change')
    .option('--all', 'every rollout and every queued change')
    .option('-m, --message <text>', 'why, for the history')
    .option('--no-wait', 'return once the order is given')
    .action(async (revision: string | undefined, _options, command: Command) =>
      (await load()).abort(revision, command.optsWithGlobals()),
    );
}

export function addReleaseCommands(program: Command): void {
  const load = () => import('./notices.js');
  addRolloutCommands(program);

  clientCommand(program, 'freeze', 'refuse deploys, and have all other changes wait')
    .option('-m, --message <text>', 'why, for those who are refused')
    .option('--for <duration>', 'end by itself after this long')
    .action(async (options: FreezeOptions) => (await load()).freeze(options));

  clientCommand(program, 'unfreeze', 'end the freeze').action(async (options: ClientOptions) =>
    (await load()).unfreeze(options),
  );

  const maintenance = program
    .command('maintenance')
    .description('take a node out of service, or bring it back');

  clientCommand(maintenance, 'on <node>', 'take it out of service, and leave its directory alone')
    .option('-m, --message <text>', 'why, for the status')
    .action(async (node: string, options: NoticeOptions) => (await load()).beginMaintenance(node, options));

  clientCommand(maintenance, 'off <node>', 'have it catch up and return to service').action(
    async (node: string, options: ClientOptions) => (await load()).endMaintenance(node, options),
  );
}
