import { setFlagsFromString } from 'node:v8';
import { startAgent, type AgentConfig } from '../agent.js';
import { readConfig, splitList } from '../config/read-config.js';
import { releaseMemoryWhenIdle } from './release-memory.js';

export interface AgentFlags {
  readonly config?: string;
  readonly peers?: string;
  readonly policy?: string;
  readonly developerMode?: boolean;
  readonly dryRun?: boolean;
}

/** Every step can be redone after a crash, so a stop that hangs is cut short. */
const STOP_LIMIT_MS = 10_000;

export async function runAgent({
  config: file,
  peers,
  policy,
  developerMode,
  dryRun,
  ...rest
}: AgentFlags): Promise<void> {
  // V8 would let the heap grow to four times what is in use, and the machine is the app server's.
  setFlagsFromString('--heap-growing-percent=40');
  const flags = {
    ...rest,
    peers: peers === undefined ? undefined : splitList(peers),
    policy: { type: policy, developerMode },
  };
  const config = await readConfig(file, flags, process.env);
  if (dryRun) return (await import('./dry-run.js')).runDry(config as AgentConfig);
  const signalled = new Promise((resolve) => {
    for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, resolve);
  });
  const agent = await startAgent(config as AgentConfig);
  releaseMemoryWhenIdle();
  void signalled.then(() => {
    setTimeout(() => process.exit(1), agent.drainMs + STOP_LIMIT_MS).unref();
    return agent.stop();
  });
  const error = await new Promise<Error | undefined>((resolve) => agent.once('stopped', resolve));
  if (error) throw error;
}
