import type { Command } from 'commander';
import type { ClientOptions } from './client.js';
import { clientCommand } from './command-kinds.js';

export function addSiteCommands(program: Command): void {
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
  clientCommand(site, 'forget <name>', 'stop listing a site that used to send to this one').action(
    async (name: string, options: ClientOptions) =>
      (await import('./sites.js')).manageSites('forget', name, options),
  );
  clientCommand(site, 'push [name]', 'bring a remote online, and send it the full state')
    .option('--no-wait', 'return once the master has the order')
    .action(async (name: string | undefined, options: ClientOptions & { wait: boolean }) =>
      (await import('./sites.js')).pushToSites(name, options),
    );
}
