import type { Command } from 'commander';
import { withSecretOptions } from './command-kinds.js';
import type { SecretOptions } from './rotation.js';

export function addSecretCommands(program: Command): void {
  const secret = program.command('secret').description('rotate the cluster secret with no downtime');
  const asking = (name: string, description: string) =>
    withSecretOptions(secret.command(name).description(description))
      .option('--peer <host:port>', 'the agent to ask (default: the "listen" of --config, or 127.0.0.1:7420)')
      .option('--skip <name...>', 'nodes, or sites as @SITE, that cannot be asked or are to be locked out');
  asking('status', 'show which secrets each node holds; exits 0 once the next step is safe')
    .option('--json', 'print it as JSON')
    .action(async (options: SecretOptions) => (await import('./rotation.js')).showSecrets(options));
  for (const [step, description] of [
    ['add', 'step 1: add a new secret to the file, to be accepted but not yet used'],
    ['promote', 'step 2: put the new secret first, so that it is used'],
    ['withdraw', 'step 3: remove the old secret'],
  ] as const) {
    asking(step, description)
      .option('--force', 'even if a node is out of reach or has not taken the step before')
      .action(async (options: SecretOptions) => (await import('./rotation.js')).takeStep(step, options));
  }
}
