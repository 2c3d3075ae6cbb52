import type { GridAnswer, Status } from './answers.js';
import { are, capitalized, counted, listed, shortened } from './words.js';

export type Tone = 'good' | 'moving' | 'warning' | 'bad' | 'quiet';

export interface Finding {
  readonly tone: Tone;
  /** It may start with a name, so it is never capitalized. */
  readonly text: string;
  /** The id of the section that has the details. */
  readonly section: string;
}

const brief = (reason: string) => shortened(reason.trim().replace(/\s*\n\s*/g, ' '), 180).replace(/\.$/, '');

const told = ({ path, message }: Status['problems'][number]) =>
  `${path === null ? '' : `${listed([path])}: `}${brief(message)}`;

/** The problems that keep a node syncing for as long as they last. */
const WRITING = ['open-for-writing', 'unsettled'];

function obstacles({ master, members, problems }: Status, grid: GridAnswer): Finding[] {
  const found: Finding[] = [];
  const add = (section: string, text: string) => found.push({ tone: 'bad', text, section });
  if (master === null) add('nodes', 'There is no master, so no change can be deployed');
  const named = new Set<string>();
  const { worst, held } = grid;
  if (worst) {
    const cells = worst.cells.filter(({ state }) => state === 'failed' || state === 'stuck');
    const [first] = cells;
    const nodes = cells.filter(({ state }) => state === first?.state).map(({ node }) => node);
    const how = first?.state === 'failed' ? 'has failed' : 'is stuck';
    add('deployments', `${listed([worst.name])} ${how} on ${listed(nodes)}: ${brief(first?.reason ?? '')}`);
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

function delays({ members, rollout, problems }: Status, grid: GridAnswer): Finding[] {
  if (rollout) {
    const turns = grid.nodes.filter(({ turn }) => turn?.state !== 'unreachable');
    const done = turns.filter(({ turn }) => turn?.state === 'deployed').length;
    const text = `Revision ${rollout.revision} is rolling out, and is healthy on ${done} of ${counted(turns.length, 'node')} so far`;
    return [{ tone: 'moving', text, section: 'rollout' }];
  }
  const behind = members.flatMap(({ name, state, role }) =>
    state === 'syncing' || (state === 'in-sync' && role === 'joining') ? name : [],
  );
  const cause = problems.find(({ node, code }) => behind.includes(node) && WRITING.includes(code));
  const moving = (text: string): Finding[] => [{ tone: 'moving', text, section: 'deployments' }];
  if (behind.length > 0) return moving(`${are(behind)} syncing${cause ? `: ${told(cause)}` : ''}`);
  if (grid.moving === 0) return [];
  return moving(`${counted(grid.moving, 'deployment')} ${grid.moving === 1 ? 'is' : 'are'} still changing`);
}

/** What deserves a look, though it keeps nothing from the nodes within reach. Each can follow a "but". */
function caveats(
  { members, unansweredPeers, openConflicts, sites, stores, problems }: Status,
  { undone }: GridAnswer,
) {
  const found: (Finding & { readonly clause: string })[] = [];
  const add = (section: string, clause: string, text = capitalized(clause), tone: Tone = 'warning') =>
    found.push({ tone, text, clause, section });
  const lost = members.flatMap(({ name, state }) => (state === 'unreachable' ? name : []));
  const unknown = `${are(lost)} unreachable, so what ${lost.length === 1 ? 'it serves' : 'they serve'} is unknown`;
  if (lost.length > 0) add('nodes', unknown, unknown);
  if (unansweredPeers.length > 0) add('nodes', `no agent has answered at ${listed([...unansweredPeers])}`);
  if (undone) add('revisions', `revision ${undone.revision} was rolled back: ${brief(undone.reason)}`);
  if (openConflicts > 0)
    add(
      'open-conflicts',
      `${counted(openConflicts, 'conflict')} ${openConflicts === 1 ? 'waits' : 'wait'} for your ruling`,
    );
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
      !degraded.has(node) && !WRITING.includes(code) && !/^(?:conflict|site-|store-unavailable)/.test(code),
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
  const [first, ...others] = [...obstacles(status, grid), ...delays(status, grid)];
  const notes = caveats(status, grid);
  if (first) return [first, ...others, ...notes];
  if (!revision) {
    const text = 'Nothing is deployed yet: no node has brought any content';
    return [{ tone: 'quiet', text, section: 'deployments' }, ...notes];
  }
  const { length } = members.filter(({ state }) => state !== 'unreachable');
  const all = [`${status.node}, the only node`, 'both nodes'][length - 1] ?? `all ${length} nodes`;
  const text = `Everything is deployed on ${length < members.length ? `${length} of ${members.length} nodes` : all}`;
  const [note, ...more] = notes;
  if (!note) return [{ tone: 'good', text, section: 'deployments' }];
  return [{ ...note, text: `${text}, but ${note.clause}` }, ...more];
}
