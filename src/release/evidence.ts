import type { Outcome, Progress } from '../cluster/release-schemas.js';
import type { Version } from '../repository/version.js';

/** Of two results of one node, the later in this list stands. So a failure that was counted stays counted. */
const WEIGHTS: readonly Outcome[] = ['unchecked', 'unhealthy', 'passed', 'failed'];

export const noProgress = (id: Version): Progress => ({
  id,
  admitted: [],
  results: [],
  promoted: false,
  aborted: null,
});

export const resultOf = ({ results }: Progress, node: string) => results.find((each) => each.node === node);

export const nodesWith = ({ results }: Progress, ...outcomes: Outcome[]): string[] =>
  results.flatMap(({ node, outcome }) => (outcomes.includes(outcome) ? node : []));

function newResults(known: Progress, { results }: Progress) {
  const weightOf = (outcome?: Outcome) => (outcome ? WEIGHTS.indexOf(outcome) : -1);
  return results.filter(({ node, outcome }) => weightOf(outcome) > weightOf(resultOf(known, node)?.outcome));
}

const newlyAdmitted = (known: Progress, { admitted }: Progress) =>
  admitted.filter((node) => !known.admitted.includes(node));

/** All that either copy says. It returns `known` itself if `heard` adds nothing. */
export function joinProgress(known: Progress, heard: Progress): Progress {
  const [results, admitted] = [newResults(known, heard), newlyAdmitted(known, heard)];
  const [promoted, aborted] = [known.promoted || heard.promoted, known.aborted ?? heard.aborted];
  if (results.length + admitted.length === 0 && promoted === known.promoted && aborted === known.aborted)
    return known;
  return {
    id: known.id,
    admitted: [...known.admitted, ...admitted],
    results: [...known.results.filter((old) => !results.some(({ node }) => node === old.node)), ...results],
    promoted,
    aborted,
  };
}

/**
 * Whether a rollout that has passed must go on after all: the other side of a partition has been at work on
 * it, or knows something against it. A node that was only away brings neither.
 */
export function reopens(final: Progress, heard: Progress): boolean {
  return (
    heard.aborted !== null ||
    newlyAdmitted(final, heard).length > 0 ||
    newResults(final, heard).some(({ outcome }) => outcome === 'failed')
  );
}

export interface Evidence {
  readonly passed: readonly string[];
  readonly failed: readonly string[];
  readonly unchecked: readonly string[];
}

export const byName = (a: string, b: string): number => a.localeCompare(b, 'en', { numeric: true });

export function evidenceOf(progress: Progress): Evidence {
  const list = (outcome: Outcome) => nodesWith(progress, outcome).sort(byName);
  return { passed: list('passed'), failed: list('failed'), unchecked: list('unchecked') };
}
