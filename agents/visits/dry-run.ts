import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { duplicateOf, siteMismatchOf } from '../../src/cluster/membership/admission.js';
import { systemClock as clock } from '../../src/base/clock.js';
import type { Guests } from '../../src/cluster/membership/guests.js';
import { Roster } from '../../src/cluster/membership/roster.js';
import { findMember } from '../../src/inspect/dry-run/find-member.js';
import type { Forecast } from '../../src/inspect/dry-run/forecast.js';
import type { Standing } from '../../src/inspect/dry-run/protocol.js';
import { Rehearsal } from '../../src/inspect/dry-run/rehearsal.js';
import { causeOf, codeOf, DeploysyncError } from '../../src/base/errors.js';
import { samePatterns } from '../../src/repository/ignore-rules.js';
import { Cell, type Database } from '../../src/repository/index/database.js';
import { openPlacement } from '../../src/repository/index/placement.js';
import { Replica } from '../../src/repository/index/replica.js';
import { Problems } from '../../src/base/problems.js';
import { ImmutableSynchronizationPolicy } from '../../src/sync-policy/immutable-policy.js';
import type { Config } from '../config/check-config.js';
import { etcdSettingsOf } from '../load-coordinator.js';
import { loadPolicies } from '../load-policy.js';
import type { Profile } from '../profiles/profile.js';
import { PROFILES } from '../profiles/profiles.js';
import { describeSettings } from '../settings.js';
import { copyState } from './copy-state.js';
import { visiting, whyNoVisit } from './visiting.js';

export interface DryRun extends Forecast {
  /** The member that was visited. */
  readonly asked: string;
  readonly standing: Standing;
  readonly warnings: readonly string[];
}

const silent = () => undefined;
const log = { debug: silent, info: silent, warn: silent, error: silent };
const newId = () => randomBytes(8).toString('hex');

async function addressesOf(config: Config, database: Database, failures: string[]): Promise<string[]> {
  const known = new Roster(database, config.name).others.map(({ address }) => address);
  const etcd = etcdSettingsOf(config);
  const listed = await (etcd && (await import('../../src/etcd/members.js')).addressesInEtcd(etcd))?.catch(
    (error: unknown) => void failures.push(`etcd: ${causeOf(error)}`),
  );
  if (listed?.addresses.length === 0) failures.push('etcd lists no member');
  return [...new Set([...config.peers, ...known, ...(listed?.addresses ?? [])])];
}

function nobodyAnswers({ site }: Config, failures: readonly string[], hasRecords: boolean): Error {
  const cause =
    failures.length > 0 ? `no peer answers (${failures.join('; ')})` : 'no peer is known; set --peers';
  const alone = hasRecords
    ? 'run alone, and meet the cluster later, by a merge if both have changed'
    : 'found a cluster of its own, which gives way to one that several nodes share, unless another node has joined it before they meet';
  const remotes = site?.remotes.map(({ name }) => name) ?? [];
  const abroad = remotes.length > 0 ? `. It would also send its content to ${remotes.join(', ')}` : '';
  return new DeploysyncError(
    'unreachable',
    `${cause}. Nothing was decided. Started now, this node would ${alone}${abroad}`,
  );
}

function warningsOf(
  config: Config,
  { master, head, running, holding }: Standing,
  database: Database,
): string[] {
  const self = {
    ...master,
    name: config.name,
    instance: '',
    site: config.site?.name ?? null,
    nodeId: new Cell(database, 'node-id', '').value,
  };
  // The member that was visited may have no site, where others have one.
  const clashes = running.flatMap((other) => duplicateOf(other, self) ?? siteMismatchOf(other, self) ?? []);
  const warnings = Array.from(new Set(clashes), (clash) => `It would be refused: ${clash}.`);
  if (head && !samePatterns(head.ignore.patterns, config.ignore))
    warnings.push(
      `The cluster's ignore rules ${JSON.stringify(head.ignore.patterns)} hold, not this node's ${JSON.stringify(config.ignore)}.`,
    );
  if (master.policy !== describeSettings(config))
    warnings.push(`The master's policy settings hold (${master.policy}), not this node's.`);
  if (master.site !== null)
    warnings.push(
      `What the cluster accepts goes on to the remotes of the site ${master.site}, which were not asked.`,
    );
  if (holding)
    warnings.push(
      'The master is holding changes back, for a rollout, a store or a majority; the outcome may differ afterwards.',
    );
  return warnings;
}

async function rehearse(
  config: Config,
  guests: Guests,
  scratch: string,
  undo: (() => unknown)[],
): Promise<DryRun> {
  const { policy } = await loadPolicies(config, () => Date.now());
  const state = await copyState(config, join(scratch, 'state'));
  undo.push(() => state.close());
  const { database } = state;
  const emptyDirectory = join(scratch, 'empty');
  mkdirSync(emptyDirectory);
  const directory = existsSync(config.dir) ? config.dir : emptyDirectory;
  const layout: Profile = config.server
    ? PROFILES[config.server]({ directory, database, owner: config.fileOwner })
    : {};
  const replica = new Replica(database, config.ignore, layout.serverFiles, config.sharedPaths);

  const failures: string[] = [];
  const failed = (address: string, error: unknown) => failures.push(`${address}: ${whyNoVisit(error)}`);
  const found = await findMember(
    guests,
    await addressesOf(config, database, failures),
    { cluster: config.cluster, site: config.site?.name ?? null },
    failed,
  );
  if (!found) throw nobodyAnswers(config, failures, replica.head !== null);
  const { host, standing } = found;
  const warnings = warningsOf(config, standing, database);
  if (state.reset) warnings.push(`The index in ${config.stateDir} is damaged, so this node has no records.`);

  if (replica.head && !standing.head)
    warnings.push(
      'The cluster has no content, so edits made while this node was stopped are shown as accepted, though the policy would be asked.',
    );

  const forecast = await new Rehearsal({
    ...config,
    directory,
    stateDirectory: config.stateDir,
    emptyDirectory,
    settleMs: config.settleTime,
    immutable: policy instanceof ImmutableSynchronizationPolicy,
    connection: host.connection,
    standing,
    database,
    replica,
    placement: openPlacement(database),
    layout,
    problems: new Problems(log),
    signal: new AbortController().signal,
    clock,
    newId,
    log,
  })
    .run()
    .catch((error: unknown) => {
      if (codeOf(error) === undefined) throw error;
      throw new DeploysyncError('failed', `the dry run broke off: ${causeOf(error)}; nothing was changed`);
    });
  return { ...forecast, asked: host.identity.name, standing, warnings };
}

/** Finds out what a start with this config would do. It writes only to a temporary folder, and binds no port. */
export async function dryRun(config: Config): Promise<DryRun> {
  const scratch = mkdtempSync(join(tmpdir(), 'deploysync-dry-run-'));
  const remove = () => rmSync(scratch, { recursive: true, force: true });
  const undo: (() => unknown)[] = [remove];
  process.once('exit', remove);
  try {
    return await visiting(config.secrets, (guests) => rehearse(config, guests, scratch, undo));
  } finally {
    for (const step of undo.reverse()) await step();
    process.off('exit', remove);
  }
}
