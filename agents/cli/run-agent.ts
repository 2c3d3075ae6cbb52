import { createRequire } from 'node:module';
import { setFlagsFromString } from 'node:v8';
import type * as AgentModule from '../agent.js';
import type * as ConfigModule from '../config/read-config.js';
import { releaseMemoryWhenIdle } from './release-memory.js';

export interface AgentFlags {
  readonly config?: string;
  readonly peers?: string;
  readonly policy?: string;
  readonly developerMode?: boolean;
}

/** Every step can be redone after a crash, so a stop that hangs is cut short. */
const STOP_LIMIT_MS = 10_000;

/** `import` takes several trips to the thread pool for each of some 200 files, and `require` none. */
async function load<Module>(path: string): Promise<Module> {
  return (
    process.features.require_module ? createRequire(import.meta.url)(path) : await import(path)
  ) as Module;
}

export async function runAgent({
  config: file,
  peers,
  policy,
  developerMode,
  ...rest
}: AgentFlags): Promise<void> {
  // V8 would let the heap grow to four times what is in use, and the machine is the app server's.
  setFlagsFromString('--heap-growing-percent=40');
  const { readConfig, splitList } = await load<typeof ConfigModule>('../config/read-config.js');
  const { startAgent } = await load<typeof AgentModule>('../agent.js');
  const flags = {
    ...rest,
    peers: peers === undefined ? undefined : splitList(peers),
    policy: { type: policy, developerMode },
  };
  const config = await readConfig(file, flags, process.env);
  const signalled = new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, resolve);
  });
  const agent = await startAgent(config as AgentModule.AgentConfig);
  releaseMemoryWhenIdle();
  void signalled.then(() => {
    setTimeout(() => process.exit(1), agent.drainMs + STOP_LIMIT_MS).unref();
    return agent.stop();
  });
  const error = await new Promise<Error | undefined>((resolve) => agent.once('stopped', resolve));
  if (error) throw error;
}
