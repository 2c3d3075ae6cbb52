import { isWildcard, splitAddress } from '../src/cluster/transport/network.js';
import { describeBatchSize } from '../src/release/batches.js';
import type { Config } from './config/check-config.js';
import type { HookedServer } from './hooks/hooked-server.js';
import { describePolicy } from './load-policy.js';
import type { NodeSettings } from './node.js';

const HOUR_MS = 3_600_000;

/** What must be the same on every node, as text to compare. */
export function describeSettings(config: Config): string {
  const { batchSize, maxFailures } = config.rollout;
  return `${describePolicy(config)}, coordinator: ${config.coordinator.type}, stores: ${config.stores.length}, partitionHandling: ${config.partitionHandling}, rollout: ${describeBatchSize(batchSize)} at a time, ${maxFailures} may fail`;
}

export function settingsOf(
  config: Config,
  listening: string,
  immutable: boolean,
  { gateMs, plan: checks }: HookedServer,
): NodeSettings {
  const { host, port } = splitAddress(listening);
  return {
    ...config,
    address: config.advertise ?? (isWildcard(host) ? `:${port}` : listening),
    seeds: config.peers,
    immutable,
    gateMs,
    checks,
    health: { intervalMs: config.healthCheck?.interval ?? 0, timeoutMs: config.healthCheck?.timeout ?? 0 },
    policy: describeSettings(config),
    failureTimeoutMs: config.failureTimeout,
    purgeIntervalMs: Math.min(HOUR_MS, Math.max(1000, config.policy.removalTrackingTime / 4)),
    conflictScope: config.policy.conflictScope,
    majorityOnly: config.partitionHandling === 'majority-only',
  };
}
