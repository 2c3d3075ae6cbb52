import { existsSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf } from '../src/repository/errors.js';
import {
  DEFAULT_REMOVAL_TRACKING_TIME,
  POLICY_FLAGS,
  type SynchronizationPolicyOptions,
} from '../src/sync-policy/abstract-policy.js';
import { DefaultSynchronizationPolicy } from '../src/sync-policy/default-policy.js';
import { ImmutableSynchronizationPolicy } from '../src/sync-policy/immutable-policy.js';
import { POLICY_CALLS, type SynchronizationPolicy } from '../src/sync-policy/synchronization-policy.js';
import type { Config } from './config/check-config.js';
import { configError } from './config/config-error.js';

type PolicyClass = new (options: SynchronizationPolicyOptions) => SynchronizationPolicy;

const firstLine = (error: unknown) => messageOf(error).split('\n')[0] ?? '';

async function importPolicy(specifier: string): Promise<PolicyClass> {
  const file = resolve(specifier);
  let exported: unknown;
  try {
    exported = (
      (await import(existsSync(file) ? pathToFileURL(file).href : specifier)) as { default?: unknown }
    ).default;
  } catch (error) {
    const cause = existsSync(file)
      ? firstLine(error)
      : 'there is no such file or package; use default, immutable or the path of a module';
    throw configError(`policy.type: cannot load ${specifier}: ${cause}`);
  }
  if (typeof exported !== 'function')
    throw configError(`policy.type: the default export of ${specifier} must be a policy class`);
  return exported as PolicyClass;
}

async function loadPolicy(settings: Config['policy'], now: () => number): Promise<SynchronizationPolicy> {
  const { type } = settings;
  if (type === 'immutable') return new ImmutableSynchronizationPolicy();
  const Policy = type === 'default' ? DefaultSynchronizationPolicy : await importPolicy(type);
  let policy;
  try {
    policy = new Policy({ ...settings, now });
  } catch (error) {
    throw configError(`policy.type: cannot construct the class of ${type}: ${firstLine(error)}`);
  }
  const missing = POLICY_CALLS.find((call) => typeof policy[call] !== 'function');
  if (missing)
    throw configError(
      `policy.type: the class of ${type} has no method ${missing}; extend AbstractSynchronizationPolicy`,
    );
  // A subclass's constructor may not pass the options on, and what the operator set must still hold.
  for (const key of POLICY_FLAGS) if (settings[key] !== null) Reflect.set(policy, key, settings[key]);
  if (settings.removalTrackingTime !== DEFAULT_REMOVAL_TRACKING_TIME)
    Reflect.set(policy, 'removalTrackingTime', settings.removalTrackingTime);
  if (settings.developerMode) Reflect.set(policy, 'developerMode', true);
  return policy;
}

export async function loadPolicies(config: Config, now: () => number) {
  return { policy: await loadPolicy(config.policy, now) };
}

/** What must be the same on every node. A module is known by its file name, since paths may differ. */
export function describePolicy({ policy: settings }: Config): string {
  return Object.entries({ ...settings, type: basename(settings.type) })
    .filter(([, value]) => value !== null)
    .map(([key, value]) => `${key}: ${String(value)}`)
    .join(', ');
}
