import type { GridAnswer, Rollout, Status } from './answers.js';
import { are, capitalized, counted, listed, shortened } from './words.js';

export type Tone = 'good' | 'moving' | 'warning' | 'bad' | 'quiet';

export interface Finding {
  readonly tone: Tone;
  /** It may start with a name, so it is never capitalized. */
  readonly text: string;
  /** The id of the section that has the details. */
  readonly section: string;
  /** For the tab, where the usual words for its tone would mislead. */
  readonly title?: string;
}

const brief = (reason: string) => shortened(reason.trim().replace(/\s*\n\s*/g, ' '), 180).replace(/\.$/, '');

const told = ({ path, message }: Status['problems'][number]) =>
  `${path === null ? '' : `${listed([path])}: `}${brief(message)}`;

/** The problems that keep a node syncing for as long as they last. */
const WRITING = ['open-for-writing', 'unsettled'];

/** A server in maintenance is expected to be down. */
const unhealthyIn = ({ members }: Status) =>
  members.flatMap(({ name, health, maintenance }) => (health === 'unhealthy' && !maintenance ? name : []));

function deadServers(status: Status): Finding[] {
  const names = unhealthyIn(status);
  if (names.length === 0) return [];
  const cause = status.problems.find(({ node, code }) => node === names[0] && code === 'unhealthy');
  const subject = names.length === 1 ? `server of ${listed(names)} is` : `servers of ${listed(names)} are`;
  const text = `The app ${subject} unhealthy${cause ? `: ${told(cause)}` : ''}`;
  return [{ tone: 'bad', text, section: 'nodes', title: 'Server unhealthy' }];
}

function obstacles(status: Status, grid: GridAnswer): Finding[] {
  const { master, members, problems } = status;
  const found: Finding[] = [];
  const add = (section: string, text: string) => found.push({ tone: 'bad', text, section });
  if (master === null) add('nodes', 'There is no master, so no change can be deployed');
  const named = new Set<string>();
  const { worst, held } = grid;
  const dead = unhealthyIn(status);
  // A dead server has had its line.
  const cells = (worst?.cells ?? []).filter(
    ({ node, state }) => state === 'stuck' || (state === 'failed' && !dead.includes(node)),
  );
  const [first] = cells;
  if (worst && first) {
    const nodes = cells.filter(({ state }) => state === first.state).map(({ node }) => node);
    const how = first.state === 'failed' ? 'has failed' : 'is stuck';
    add('deployments', `${listed([worst.name])} ${how} on ${listed(nodes)}: ${brief(first.reason ?? '')}`);
    for (const node of nodes) named.add(node);
  }
  if (held.length > 0) {
    const nodes = held.map(({ node }) => node);
    const count = held.reduce((sum, each) => sum + each.count, 0);
    add('held', `${are(nodes)} holding ${counted(count, 'removal')} for you to approve or reject`);
    for (const node of nodes) named.add(node);
  }
  const degraded = members.flatMap(({ name, state }) =>
    state === 'degraded' && !named.has(name) ? name : [],
  );
  const cause = problems.find(({ node }) => node === degraded[0]);
  if (cause) add('problems', `${are(degraded)} degraded: ${told(cause)}`);
  return found;
}

function progressOf({ id, revision, waitingFor, nodes, evidence: { passed, unchecked } }: Rollout): Finding {
  const say = (tone: Tone, text: string) => ({
    tone,
    text: `Revision ${revision} ${text}`,
    section: `rollout-${id}`,
  });
  if (waitingFor === 'checker') return say('warning', 'waits for a node that can check it');
  if (waitingFor === 'promote') {
    const where =
      passed.length > 0 ? `has passed on ${listed(passed)}` : `is on ${listed(unchecked)}, unchecked`;
    return say('warning', `${where}, and waits for you to promote or abort it`);
  }
  const all = counted(
    nodes.filter(({ step }) => step !== 'unreachable' && step !== 'maintenance').length,
    'node',
  );
  if (passed.length === 0)
    return say(
      'moving',
      `is rolling out${unchecked.length > 0 ? `, and is on ${unchecked.length} of ${all} so far, unchecked` : ''}`,
    );
  const others = unchecked.length > 0 ? `; ${are(unchecked)} unchecked` : '';
  return say('moving', `is rolling out, and has passed on ${passed.length} of ${all} so far${others}`);
}

function queue({ queued }: Status): Finding[] {
  const [first] = queued;
  if (!first) return [];
  const text = `${counted(queued.length, 'change')} ${queued.length === 1 ? 'is' : 'are'} queued: ${brief(first.reason)}`;
  return [{ tone: 'moving', text, section: 'queued', title: 'Changes queued' }];
}

function delays(status: Status, grid: GridAnswer): Finding[] {
  const { members, rollouts, problems } = status;
  const releases = [...rollouts.map(progressOf), ...queue(status)];
  if (releases.length > 0) return releases;
  const behind = members.flatMap(({ name, state, role, maintenance }) =>
    !maintenance && (state === 'syncing' || (state === 'in-sync' && role === 'joining')) ? name : [],
  );
  const cause = problems.find(({ node, code }) => behind.includes(node) && WRITING.includes(code));
  const moving = (text: string): Finding[] => [{ tone: 'moving', text, section: 'deployments' }];
  if (behind.length > 0) return moving(`${are(behind)} syncing${cause ? `: ${told(cause)}` : ''}`);
  if (grid.moving === 0) return [];
  return moving(`${counted(grid.moving, 'deployment')} ${grid.moving === 1 ? 'is' : 'are'} still changing`);
}

/** What deserves a look, though it keeps nothing from the nodes within reach. Each can follow a "but". */
function caveats(
  { members, unansweredPeers, openConflicts, sites, stores, problems, freeze }: Status,
  { undone }: GridAnswer,
) {
  const found: (Finding & { readonly clause: string })[] = [];
  const add = (section: string, clause: string, text = capitalized(clause), tone: Tone = 'warning') =>
    found.push({ tone, text, clause, section });
  const lost = members.flatMap(({ name, state, maintenance }) =>
    state === 'unreachable' && !maintenance ? name : [],
  );
  const unknown = `${are(lost)} unreachable, so what ${lost.length === 1 ? 'it serves' : 'they serve'} is unknown`;
  if (lost.length > 0) add('nodes', unknown, unknown);
  const resting = members.flatMap(({ name, maintenance }) => (maintenance ? name : []));
  if (resting.length > 0) add('nodes', `${are(resting)} in maintenance`, `${are(resting)} in maintenance`);
  if (freeze)
    add('freeze', `the cluster is frozen${freeze.message === null ? '' : `: ${brief(freeze.message)}`}`);
  if (unansweredPeers.length > 0) add('nodes', `no agent has answered at ${listed([...unansweredPeers])}`);
  if (undone) add('revisions', `revision ${undone.revision} was rolled back: ${brief(undone.reason)}`);
  if (openConflicts > 0)
    add(
      'open-conflicts',
      `${counted(openConflicts, 'conflict')} ${openConflicts === 1 ? 'waits' : 'wait'} for your ruling`,
    );
  if (problems.some(({ code }) => code === 'conflict-loss'))
    add('losses', 'a conflict took files off the servers');
  for (const { name, state, queue, held } of sites) {
    if (state === 'connecting') add('sites', `site ${name} has yet to answer`, undefined, 'moving');
    else if (state !== 'online' && state !== 'incoming') add('sites', `site ${name} is ${state}`);
    else if (held.length > 0)
      add('sites', `site ${name} does not take ${listed(held.map((each) => each.deployment))}`);
    else if (queue > 0)
      add('sites', `site ${name} has yet to confirm ${counted(queue, 'item')}`, undefined, 'moving');
  }
  for (const { name, available } of stores) if (!available) add('stores', `the store ${name} is unavailable`);
  // The rest have had their line.
  const degraded = new Set(members.flatMap(({ name, state }) => (state === 'degraded' ? name : [])));
  const [first, ...more] = problems.filter(
    ({ node, code }) =>
      !degraded.has(node) &&
      !WRITING.includes(code) &&
      !/^(?:conflict|site-|store-unavailable|unhealthy|change-waiting)/.test(code),
  );
  if (first) {
    const clause = `${first.node} lists ${first.code}${more.length > 0 ? `, one of ${counted(more.length + 1, 'problem')}` : `: ${told(first)}`}`;
    add('problems', clause, clause);
  }
  return found.sort((a, b) => Number(a.tone === 'moving') - Number(b.tone === 'moving'));
}

/** Is everything deployed everywhere, and if not, why? The first finding is the answer, and the others add to it. */
export function verdictOf(status: Status, grid: GridAnswer): [Finding, ...Finding[]] {
  const { revision } = status;
  const members = status.members.filter(({ state }) => state !== 'foreign');
  const [first, ...others] = [...deadServers(status), ...obstacles(status, grid), ...delays(status, grid)];
  const notes = caveats(status, grid);
  if (first) return [first, ...others, ...notes];
  if (!revision) {
    const text = 'Nothing is deployed yet: no node has brought any content';
    return [{ tone: 'quiet', text, section: 'deployments' }, ...notes];
  }
  const { length } = members.filter(({ state, maintenance }) => state !== 'unreachable' && !maintenance);
  const all = [`${status.node}, the only node`, 'both nodes'][length - 1] ?? `all ${length} nodes`;
  const text = `Everything is deployed on ${length < members.length ? `${length} of ${members.length} nodes` : all}`;
  const [note, ...more] = notes;
  if (!note) return [{ tone: 'good', text, section: 'deployments' }];
  return [{ ...note, text: `${text}, but ${note.clause}` }, ...more];
}
