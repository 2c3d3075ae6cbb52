// Runs `agent --config FILE` with the limits in LOWERED_LIMITS, so that a test can reach them in seconds.
import { LIMITS } from '../../dist/src/base/limits.js';

Object.assign(LIMITS, JSON.parse(process.env.LOWERED_LIMITS));
// Only now, as schemas read the limits when they load. The bundle has its own copy of them.
const { runAgent } = await import('../../dist/agents/cli/run-agent.js');
await runAgent({ config: process.argv.at(-1) });
