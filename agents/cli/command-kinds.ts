import type { Command } from 'commander';

export function withSecretOptions(command: Command): Command {
  return command
    .option('--secret-file <file>', 'the cluster secret (or DEPLOYSYNC_SECRET)')
    .option('--config <file>', "an agent's config file, YAML or JSON");
}

export function clientCommand(parent: Command, name: string, description: string): Command {
  return withSecretOptions(parent.command(name).description(description))
    .option('--url <url>', 'the HTTP address of any node (or DEPLOYSYNC_URL; default http://127.0.0.1:7421)')
    .option('--ca-file <file>', 'the authority to trust for https (or DEPLOYSYNC_CA_FILE)')
    .option('--json', 'print the response as JSON');
}

export function listCommand(parent: Command, name: string, description: string): Command {
  return clientCommand(parent, name, description)
    .option('--limit <count>', 'entries to show, at most 1000 (default 100)')
    .option('--cursor <cursor>', 'where to go on from');
}

export function writeCommand(parent: Command, name: string, description: string): Command {
  return clientCommand(parent, name, description)
    .option('-m, --message <text>', "the revision's message")
    .option('--no-wait', 'return once the revision is made')
    .option('--no-check', 'go to all nodes at once, with no health check and no rollback')
    .option('--canary <nodes>', 'stop once this many nodes have passed, until "rollout promote"')
    .option('--dry-run', 'show what would change, on which nodes and in what order')
    .option('--if-revision <rev>', 'refuse if its deployments have changed since that revision')
    .option('--ignore-freeze', 'make the change although the cluster is frozen');
}
