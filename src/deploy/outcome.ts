import type { Report } from './report.js';

type Standing = Pick<Report, 'state' | 'reason' | 'nodes'> & { readonly revision: Report['revision'] | null };

export const isFinal = ({ state }: Standing): boolean => state !== 'rolling-out' && state !== 'rolling-back';

/** For a report that is final, and not healthy. */
export function describeFailure({ revision, state, reason, nodes }: Standing): string {
  const subject = `revision ${revision?.number ?? 0}`;
  if (state !== 'rolled-back')
    return `${subject} stands, but not every node is healthy on it: ${reason ?? ''}`;
  const behind = nodes.flatMap((node) =>
    node.reason === null ? [] : `; on the way back, ${node.name}: ${node.reason}`,
  );
  return `${subject} was rolled back: ${reason ?? ''}${behind.slice(0, 3).join('')}`;
}
