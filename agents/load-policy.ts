import { hash } from 'node:crypto';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { NamedMergePolicy } from '../src/master/ask-merge-policy.js';
import { messageOf } from '../src/base/errors.js';
import {
  DEFAULT_REMOVAL_TRACKING_TIME,
  POLICY_FLAGS,
  type SynchronizationPolicyOptions,
} from '../src/sync-policy/abstract-policy.js';
import { DefaultSynchronizationPolicy } from '../src/sync-policy/default-policy.js';
import { ImmutableSynchronizationPolicy } from '../src/sync-policy/immutable-policy.js';
import { MERGE_POLICIES, SITE_MERGE_POLICIES, type MergePolicy } from '../src/sync-policy/merge-policy.js';
import { POLICY_CALLS, type SynchronizationPolicy } from '../src/sync-policy/synchronization-policy.js';
import type { Config } from './config/check-config.js';
import { configError } from './config/config-error.js';

type PolicyClass = new (options: SynchronizationPolicyOptions) => SynchronizationPolicy;

const firstLine = (error: unknown) => messageOf(error).split('\n')[0] ?? '';

async function importDefault(key: string, specifier: string, builtIn: readonly string[]): Promise<unknown> {
  const file = resolve(specifier);
  try {
    return ((await import(existsSync(file) ? pathToFileURL(file).href : specifier)) as { default?: unknown })
      .default;
  } catch (error) {
    const cause = existsSync(file)
      ? firstLine(error)
      : `there is no such file or package; use ${builtIn.join(', ')} or the path of a module`;
    const cure = cause.includes("package 'deploysync'")
      ? '; link or install it beside the module, as docs/policy.md shows'
      : '';
    throw configError(`${key}: cannot load ${specifier}: ${cause}${cure}`);
  }
}

async function importPolicy(specifier: string): Promise<PolicyClass> {
  const exported = await importDefault('policy.type', specifier, ['default', 'immutable']);
  if (typeof exported !== 'function')
    throw configError(`policy.type: the default export of ${specifier} must be a policy class`);
  return exported as PolicyClass;
}

const isMergePolicy = (value: unknown): value is MergePolicy =>
  typeof (value as Partial<MergePolicy> | undefined)?.merge === 'function';

/** A module is known by its file name, since paths may differ, and by its content, since answers must not. */
function mergePolicyName(specifier: string, builtIn: object): string {
  if (Object.hasOwn(builtIn, specifier.toLowerCase())) return specifier.toLowerCase();
  if (!statSync(specifier, { throwIfNoEntry: false })?.isFile()) return specifier;
  const source = readFileSync(specifier, 'utf8').replaceAll('\r\n', '\n');
  return `${basename(specifier)} (${hash('sha256', source).slice(0, 8)})`;
}

async function loadMergePolicy(
  key: string,
  specifier: string,
  builtIn: Record<string, MergePolicy>,
): Promise<NamedMergePolicy> {
  const known = Object.entries(builtIn).find(([name]) => name === specifier.toLowerCase());
  if (known) return { name: known[0], policy: known[1] };
  let policy = await importDefault(key, specifier, Object.keys(builtIn));
  try {
    if (typeof policy === 'function' && isMergePolicy(policy.prototype))
      policy = Reflect.construct(policy, []);
  } catch (error) {
    throw configError(`${key}: cannot construct the class of ${specifier}: ${firstLine(error)}`);
  }
  if (!isMergePolicy(policy))
    throw configError(
      `${key}: the default export of ${specifier} must be a class or an object with a method merge`,
    );
  return { name: mergePolicyName(specifier, builtIn), policy };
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

export async function loadPolicies({ policy, site }: Config, now: () => number) {
  return {
    policy: await loadPolicy(policy, now),
    mergePolicy: await loadMergePolicy('policy.mergePolicy', policy.mergePolicy, MERGE_POLICIES),
    siteMergePolicy:
      site && (await loadMergePolicy('site.mergePolicy', site.mergePolicy, SITE_MERGE_POLICIES)),
  };
}

/** What must be the same on every node. A module is known by its file name, since paths may differ. */
export function describePolicy({ policy, site }: Config): string {
  const remotes =
    site?.remotes
      .map(({ name }) => name)
      .sort()
      .join(' ') || 'none';
  return Object.entries({
    ...policy,
    type: basename(policy.type),
    mergePolicy: mergePolicyName(policy.mergePolicy, MERGE_POLICIES),
    site: site
      ? `${site.name} by ${mergePolicyName(site.mergePolicy, SITE_MERGE_POLICIES)} to ${remotes}`
      : null,
  })
    .filter(([, value]) => value !== null)
    .map(([key, value]) => `${key}: ${String(value)}`)
    .join(', ');
}
