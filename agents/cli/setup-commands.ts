import type { Command } from 'commander';
import { withSecretOptions } from './command-kinds.js';
import type { DoctorOptions } from './doctor.js';
import type { InitOptions } from './init.js';
import { printJson } from './output.js';

function withNodeOptions(command: Command, defaults: { listen: string }): Command {
  return command
    .option('--name <name>', "this node's name (default: the host name)")
    .option('--state-dir <dir>', 'for the index, history and kept files (default: beside --dir)')
    .option('--peers <a,b>', 'HOST:PORT of other nodes; any one live member is enough')
    .option('--listen <host:port>', `for other agents (default ${defaults.listen})`)
    .option('--advertise <host:port>', 'where other agents reach this one, if not at --listen')
    .option('--http <host:port>', 'for the HTTP API (default 127.0.0.1:7421)')
    .option('--server <name>', 'the app server: tomcat, wildfly, jetty or nginx');
}

export function withAgentOptions(command: Command): Command {
  withSecretOptions(command).option('--dir <dir>', 'the content directory');
  return withNodeOptions(command, { listen: '127.0.0.1:7420' })
    .option('--policy <policy>', 'default, immutable, or the path of a module')
    .option('--developer-mode', 'accept whatever a joining node brings');
}

export function addSetupCommands(program: Command): void {
  const init = program
    .command('init')
    .description('write a commented config and a secret, and print what to run next')
    .option('--config <file>', 'the file to write (default deploysync.yaml)')
    .option(
      '--secret-file <file>',
      'used if it exists, and made if not (default: "secret" beside the config)',
    )
    .option('--dir <dir>', 'the content directory (default: "webapps" beside the config)');
  withNodeOptions(init, { listen: '0.0.0.0:7420' })
    .option('--cluster <name>', "the cluster's name")
    .option('--owner <user>', 'whom the files belong to, if the agent runs as root')
    .action(async (options: InitOptions) => (await import('./init.js')).init(options));

  withAgentOptions(program.command('doctor').description('check a config, its machine and its peers'))
    .option('--json', 'print the findings as JSON')
    .action(async (options: DoctorOptions) => (await import('./doctor.js')).doctor(options));

  program
    .command('schema')
    .description('print the JSON Schema of the config, for editors')
    .action(async () => printJson((await import('../config/json-schema.js')).configJsonSchema()));
}
