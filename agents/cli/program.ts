import { readFileSync } from 'node:fs';
import { Command, CommanderError, Option } from 'commander';
import { codeOf, DeploysyncError } from '../../src/base/errors.js';
import { printable } from '../printable.js';
import type { ClientOptions } from './client.js';
import { clientCommand, listCommand, withSecretOptions, writeCommand } from './command-kinds.js';
import { addConflictCommands } from './conflict-commands.js';
import type { DeployOptions } from './deploy.js';
import { addInspectCommands } from './inspect-commands.js';
import type { PageOptions } from './lists.js';
import { addReleaseCommands } from './release-commands.js';
import type { AgentFlags } from './run-agent.js';
import { addSecretCommands } from './secret-commands.js';
import { addSetupCommands, withAgentOptions } from './setup-commands.js';
import { addSiteCommands } from './site-commands.js';
import type { WaitOptions } from './wait.js';
import type { WriteOptions } from './write-options.js';

// Each command loads its own modules when it runs, which keeps every start short.

const { version } = JSON.parse(readFileSync(new URL('../../../package.json', import.meta.url), 'utf8')) as {
  version: string;
};
const program = new Command('deploysync')
  .description('Keeps a deployment directory identical across a cluster of app servers.')
  .version(version)
  .configureOutput({
    outputError: (text, write) =>
      write(
        `deploysync: ${printable(
          text
            .replace(/^error: /, '')
            .trim()
            .replaceAll('\n', ' '),
        )}\n`,
      ),
  })
  .exitOverride();

addSetupCommands(program);

program
  .command('keygen')
  .description('print a new cluster secret')
  .action(async () => console.log((await import('../../src/cluster/transport/secret.js')).newSecret()));

program
  .command('demo')
  .description('run three real agents in a temporary folder, and show what they do')
  .option('--keep', 'keep them running afterwards, until Ctrl-C')
  .action(async (options: { keep?: boolean }) => (await import('./demo.js')).runDemo(options.keep ?? false));

withAgentOptions(program.command('agent').description('run the agent beside an app server'))
  .option('--dry-run', 'print what the cluster would decide if this node joined, and change nothing')
  .action(async (flags: AgentFlags) => (await import('./run-agent.js')).runAgent(flags));

clientCommand(program, 'status', 'show the nodes, the revision and any problems')
  .option('--watch', 'go on showing it as it changes, until Ctrl-C')
  .action(async (options: ClientOptions & { watch?: boolean }) =>
    options.watch
      ? (await import('./watch-status.js')).watchStatus(options)
      : (await import('./status.js')).showStatus(options),
  );

clientCommand(program, 'wait', 'wait until every reachable node is in sync')
  .option('--timeout <duration>', 'how long to wait', '60s')
  .option('--local', 'only until this node has the content, as before starting its server')
  .addOption(
    new Option(
      '--strict',
      "also fail if this node's latest change did not go live, or a server is unhealthy",
    ).conflicts('local'),
  )
  .action(async (options: WaitOptions) => (await import('./wait.js')).waitForSync(options));

writeCommand(program, 'deploy <path...>', 'deploy files or directories to every node, as one revision')
  .option('--as <name>', 'the name to deploy one path under')
  .option('--extract', 'deploy each zip or tar as a directory')
  .option('--expires <duration>', 'remove it after this long')
  .option('--max-idle <duration>', 'remove it once it has had no update for this long')
  .action(async (paths: string[], options: DeployOptions) =>
    (await import('./deploy.js')).deploy(paths, options),
  );

writeCommand(program, 'undeploy <name...>', 'remove deployments from every node').action(
  async (names: string[], options: WriteOptions) => (await import('./deploy.js')).undeploy(names, options),
);

writeCommand(
  program,
  'rollback [rev]',
  'go back to a revision (default: the one before the last release that stood)',
)
  .option('--deployment <name>', 'only this deployment')
  .action(async (revision: string | undefined, options: WriteOptions) =>
    (await import('./deploy.js')).rollback(revision, options),
  );

addReleaseCommands(program);

listCommand(program, 'deployments', 'list what is deployed').action(async (options: PageOptions) =>
  (await import('./lists.js')).showDeployments(options),
);

listCommand(program, 'diff <rev> [rev]', 'list what a revision changed, or what differs between two')
  .option('--deployment <name>', 'only in this deployment')
  .action(async (first: string, second: string | undefined, options: PageOptions) =>
    (await import('./lists.js')).showDiff(first, second, options),
  );

clientCommand(program, 'export <file>', 'write all content as a tar; "-" is standard output')
  .option('--revision <rev>', 'default: the last one that stands')
  .action(async (file: string, options: ClientOptions) =>
    (await import('./export.js')).exportContent(file, options),
  );

writeCommand(program, 'import <file>', 'replace all content by that of a tar; "-" is standard input').action(
  async (file: string, options: WriteOptions) => (await import('./deploy.js')).importContent(file, options),
);

listCommand(program, 'decisions', 'list what the policy accepted and rejected, and why').action(
  async (options: PageOptions) => (await import('./lists.js')).showDecisions(options),
);

const kept = listCommand(
  program,
  'kept',
  'list what this node set aside when the cluster rejected it',
).action(async (options: PageOptions) => (await import('./lists.js')).showKept(options));

clientCommand(kept, 'restore <id>', 'write a kept file or directory to a new path')
  .requiredOption('--to <path>', 'must not exist yet')
  .action(async (id: string, _options, command: Command) =>
    (await import('./restore.js')).restoreKept(id, command.optsWithGlobals()),
  );

const history = listCommand(program, 'history', 'list the revisions')
  .option('--deployment <name>', 'only those that changed this deployment')
  .option('--releases', 'none that changed only shared paths or version-control metadata')
  .option('--all', 'every one of those, however many')
  .action(async (options: PageOptions) => (await import('./lists.js')).showHistory(options));

clientCommand(history, 'restore <rev>', 'write what a revision overwrote or removed to a new directory')
  .requiredOption('--to <path>', 'must not exist yet')
  .action(async (revision: string, _options, command: Command) =>
    (await import('./restore.js')).restoreReplaced(revision, command.optsWithGlobals()),
  );

clientCommand(program, 'approve', 'let held removals through to every node').action(
  async (options: ClientOptions) => (await import('./rulings.js')).ruleOnHeld('approve', options),
);

clientCommand(program, 'reject', 'put back what held removals or a missing volume took').action(
  async (options: ClientOptions) => (await import('./rulings.js')).ruleOnHeld('reject', options),
);

clientCommand(program, 'adopt [node]', "give the history of this node's side up for a foreign one")
  .option('--timeout <duration>', 'how long to wait', '60s')
  .action(async (node: string | undefined, options: ClientOptions & { timeout: string }) =>
    (await import('./adopt.js')).adopt(node, options),
  );

addConflictCommands(program);
addSiteCommands(program);
addInspectCommands(program);

clientCommand(program, 'retire <name>', 'stop counting a node that is gone for good').action(
  async (name: string, options: ClientOptions) => (await import('./rulings.js')).retire(name, options),
);

withSecretOptions(program.command('token').description('print the token for the HTTP API')).action(
  async (options: ClientOptions) => (await import('./client.js')).printToken(options),
);

addSecretCommands(program);

/** Runs the command that the process was started with. */
export async function runProgram(): Promise<void> {
  // A reader such as `head` may leave early, and a log collector may restart.
  process.stdout.on('error', () => undefined);

  try {
    await program.parseAsync();
  } catch (error) {
    if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
    else if (error instanceof DeploysyncError) {
      console.error(`deploysync: ${printable(error.message)}`);
      process.exitCode = ['config', 'in-use'].includes(codeOf(error) ?? '') ? 2 : 1;
    } else throw error;
  }
  // A user's policy module may hold a timer or a connection, which must not keep a finished agent alive.
  if (['agent', 'doctor'].includes(program.args[0] ?? '')) setTimeout(() => process.exit(), 100).unref();
}
