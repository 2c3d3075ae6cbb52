import { Counter, Gauge, Registry } from 'prom-client';
import { health } from '../cluster/release-schemas.js';
import { decision, nodeState, siteStatus } from '../cluster/schemas.js';
import { whyNotReady } from '../cluster/membership/peers.js';
import type { DecisionLog } from '../repository/index/decision-log.js';
import { CAUSES } from '../repository/index/revision.js';
import { statusOf, type Status, type StatusParts } from './status.js';
import type { Tally } from './tally.js';

export interface MetricsParts extends StatusParts {
  readonly tally: Tally;
  readonly decisions: DecisionLog;
}

type Sample = readonly [labels: Record<string, string>, value: number | boolean];
/** A name that ends in `_total` is a counter's, and any other a gauge's. */
type Metric = readonly [name: string, help: string, samples: number | boolean | readonly Sample[]];

/** Every value has its sample, also at 0: `increase()` misses the first event of a series that begins with it. */
const by = <Value extends string>(
  label: string,
  values: readonly Value[],
  measureOf: (value: Value) => number | boolean,
) => values.map((value): Sample => [{ [label]: value }, measureOf(value)]);

const byKey = (label: string, counts: Readonly<Record<string, number>>) =>
  Object.entries(counts).map(([value, count]): Sample => [{ [label]: value }, count]);

function nodeMetrics(status: Status, { peers, tally }: MetricsParts): Metric[] {
  const { node, cluster, site, role, state, revision } = status;
  const lag = tally.lag.measure();
  const codes = peers.announcement.problems.map(({ code }) => code);
  return [
    ['info', 'Always 1; the labels say which node this is.', [[{ node, cluster, site: site ?? '' }, 1]]],
    ['start_time_seconds', 'When the agent started, since 1970.', tally.startedAtMs / 1000],
    [
      'ready',
      '1 once this node has caught up after starting, unless it has damage to repair.',
      whyNotReady(peers.announcement) === null,
    ],
    [
      'state',
      '1 for the state that this node is in.',
      by('state', nodeState.options, (each) => each === state),
    ],
    ['is_master', '1 if this node is the master.', role === 'master'],
    ['has_master', '1 if this node is the master or follows one.', status.master !== null],
    ['revision', 'The number of the latest revision that this node has recorded.', revision?.number ?? 0],
    ['sync_lag_revisions', 'Revisions that the content directory does not hold yet.', lag.revisions],
    [
      'sync_lag_seconds',
      'How long ago this node heard of the oldest revision that it has not applied.',
      lag.seconds,
    ],
    [
      'problems',
      "This node's open problems.",
      by('code', [...new Set(codes)], (code) => codes.filter((each) => each === code).length),
    ],
  ];
}

function clusterMetrics({ members, content, openConflicts, problems }: Status): Metric[] {
  const inState = (state: string) => members.filter((member) => member.state === state).length;
  return [
    [
      'members',
      'Members, as this node sees them.',
      by('state', [...nodeState.options, 'unreachable', 'foreign'], inState),
    ],
    ['deployments', 'Deployments in the cluster.', content.deployments],
    ['files', 'Files and symlinks in the cluster.', content.files],
    ['content_bytes', 'The size of all files.', content.bytes],
    ['tombstones', 'Removals that are remembered.', content.tombstones],
    ['open_conflicts', 'Conflicts that wait for an operator.', openConflicts],
    [
      'conflict_losses',
      'Deployments in which a conflict took files off the servers, until that is acknowledged.',
      problems.filter(({ code }) => code === 'conflict-loss').length,
    ],
  ];
}

function serviceMetrics({ node, members, problems }: Status): Metric[] {
  const own = members.find(({ name }) => name === node);
  return [
    [
      'server_health',
      "1 for the health of this node's app server.",
      by('health', health.options, (each) => each === own?.health),
    ],
    ['in_service', '1 while a load balancer should send traffic to this node.', own?.inService ?? false],
    ['in_maintenance', '1 while this node is in maintenance.', Boolean(own?.maintenance)],
    [
      'rollback_paused',
      '1 while this node keeps a revision that was rolled back, as the one before has failed on other nodes.',
      problems.some((problem) => problem.node === node && problem.code === 'rollback-paused'),
    ],
  ];
}

function releaseMetrics({ members, rollouts, queued, freeze }: Status): Metric[] {
  const states = rollouts.map(({ waitingFor }) => (waitingFor ? `awaiting-${waitingFor}` : 'running'));
  const inMaintenance = members.filter(({ maintenance }) => maintenance);
  return [
    ['rollout_in_progress', '1 while any rollout runs or waits.', rollouts.length > 0],
    [
      'open_rollouts',
      'Rollouts that run, or wait for a promotion or for a node that can check them.',
      by(
        'state',
        ['running', 'awaiting-promote', 'awaiting-checker'],
        (state) => states.filter((each) => each === state).length,
      ),
    ],
    ['queued_changes', 'Changes that wait for a rollout, a freeze or a store.', queued.length],
    ['frozen', '1 while the cluster is frozen.', freeze !== null],
    [
      'freeze_end_time_seconds',
      'When the freeze ends by itself, since 1970; 0 if there is no such time.',
      freeze?.until ? Date.parse(freeze.until) / 1000 : 0,
    ],
    [
      'member_in_maintenance',
      'Always 1, for each member in maintenance, also while its agent is stopped.',
      inMaintenance.map(({ name, state }) => [{ member: name, state }, 1]),
    ],
  ];
}

function eventMetrics({ tally, decisions: log }: MetricsParts): Metric[] {
  const { revisions, decisions, rollouts, elections, traffic } = tally;
  tally.countDecisions(log);
  const decided = Object.entries(decisions).flatMap(([outcome, counts]) =>
    decision.shape.kind.options.map((kind): Sample => [{ kind, outcome }, counts.get(kind) ?? 0]),
  );
  return [
    [
      'revisions_total',
      'Revisions that this node has recorded.',
      by('cause', CAUSES, (cause) => revisions.get(cause) ?? 0),
    ],
    ['decisions_total', 'Decisions of the policy that this node has learned of.', decided],
    ['rollouts_total', 'Rollouts that this node has seen end.', byKey('outcome', rollouts)],
    ['elections_total', 'Times that this node has taken a master or become it.', elections],
    ['sent_bytes_total', 'File content sent to other agents, as compressed.', traffic.sent],
    ['received_bytes_total', 'File content received from other agents, as compressed.', traffic.received],
    [
      'saved_bytes_total',
      'File content that this node gained without receiving it.',
      byKey('by', traffic.saved),
    ],
  ];
}

function storeMetrics({ stores }: Status): Metric[] {
  return [
    [
      'store_available',
      '1 if the master can use the store.',
      stores.map(({ name, available }) => [{ store: name }, available]),
    ],
    [
      'store_queue_revisions',
      'Revisions that the store lacks.',
      stores.map(({ name, lag }) => [{ store: name }, lag]),
    ],
  ];
}

/** The label is not `site`, which a scrape config is likely to give to the node's own. */
function siteMetrics({ sites }: Status): Metric[] {
  type Site = Status['sites'][number];
  const each = (measureOf: (site: Site) => number) =>
    sites.map((site): Sample => [{ remote: site.name }, measureOf(site)]);
  const split = (samplesOf: (site: Site) => Sample[]) =>
    sites.flatMap((site) =>
      samplesOf(site).map(([labels, value]): Sample => [{ remote: site.name, ...labels }, value]),
    );
  const states = siteStatus.shape.state.options;
  return [
    [
      'site_state',
      '1 for the state that the other site is in.',
      split((site) => by('state', states, (state) => state === site.state)),
    ],
    ['site_queue_items', 'Items that the other site has not confirmed.', each(({ queue }) => queue)],
    [
      'site_queue_tombstones',
      'Removals that the other site has not confirmed.',
      each(({ tombstones }) => tombstones),
    ],
    [
      'site_lag_seconds',
      'The age of the oldest change that the other site has not confirmed.',
      each(({ lagMs }) => lagMs / 1000),
    ],
    [
      'site_held_deployments',
      'Deployments that the other site does not take.',
      each(({ held }) => held.length),
    ],
    [
      'site_discards_total',
      'Updates from the other site that were old, or duplicates.',
      each(({ discards }) => discards),
    ],
    [
      'site_conflicts_total',
      'Conflicts with the other site.',
      split(({ conflicts: { localWon, remoteWon, merged } }) =>
        byKey('outcome', { 'local-won': localWon, 'remote-won': remoteWon, merged }),
      ),
    ],
  ];
}

/** A registry for one scrape, so that agents in one process share nothing, and no label outlives its subject. */
export function measure(parts: MetricsParts): Registry {
  const registry = new Registry();
  const status = statusOf(parts);
  for (const [name, help, measured] of [
    ...nodeMetrics(status, parts),
    ...serviceMetrics(status),
    ...clusterMetrics(status),
    ...releaseMetrics(status),
    ...eventMetrics(parts),
    ...storeMetrics(status),
    ...siteMetrics(status),
  ]) {
    const samples = typeof measured === 'object' ? measured : [[{}, measured] as const];
    const labelNames = Object.keys(samples[0]?.[0] ?? {});
    const settings = { name: `deploysync_${name}`, help, labelNames, registers: [registry] };
    const metric = name.endsWith('_total') ? new Counter(settings) : new Gauge(settings);
    // With no labels to go by, prom-client would make up a sample of 0.
    if (samples.length === 0) metric.remove({});
    for (const [labels, value] of samples) metric.inc(labels, Number(value));
  }
  return registry;
}
