import type { Report } from './report.js';

type Standing = Pick<Report, 'state' | 'reason' | 'nodes'> &
  Partial<Pick<Report, 'serving'>> & { readonly revision: Report['revision'] | null };

export const isFinal = ({ state }: Standing): boolean => state !== 'rolling-out' && state !== 'rolling-back';

const MOST_NAMED = 5;

/** For a report that is final, and not healthy. */
export function describeFailure({ revision, state, reason, nodes, serving = null }: Standing): string {
  const subject = `revision ${revision?.number ?? 0}`;
  if (state !== 'rolled-back' && nodes.every((node) => node.reason === null))
    return `${subject} does not stand any more: ${reason ?? ''}`;
  if (state !== 'rolled-back')
    return `${subject} stands, but not every node is healthy on it: ${reason ?? ''}`;
  // The reason has said already what is wrong with a server that fails on every version.
  const behind = nodes.flatMap(({ name, state: own, reason: why }) => {
    if (why === null) return [];
    return own === 'unhealthy' && reason?.includes(`${name}: `)
      ? `; ${name} is still unhealthy`
      : `; on the way back, ${name}: ${why}`;
  });
  const back = nodes.flatMap((node) => (node.state === 'rolled-back' ? node.name : []));
  const names = back.length > MOST_NAMED ? `${back.length} nodes` : back.join(', ');
  const now = serving === null || back.length === 0 ? '' : `; now serving revision ${serving} on ${names}`;
  return `${subject} was rolled back: ${reason ?? ''}${behind.slice(0, 3).join('')}${now}`;
}
