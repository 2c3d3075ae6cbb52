import type { Outcome, Progress, Result } from '../cluster/release-schemas.js';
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

/** What is shown of a result. A check that the old version may have answered is no pass. */
export const shownOutcome = ({ outcome, whyUnchecked }: Result): Outcome =>
  outcome === 'passed' && whyUnchecked !== undefined ? 'unchecked' : outcome;

/**
 * The nodes on which a revision may stand. Those whose server cannot tell will do, or no release could ever
 * stand there; but not against a node that has failed it.
 */
export function proofsIn({ results }: Progress, needsPass: boolean): Result[] {
  const disputed = results.some(({ outcome }) => outcome === 'failed');
  return results.filter(
    ({ outcome, whyUnchecked }) =>
      (outcome === 'passed' || (outcome === 'unchecked' && !needsPass)) &&
      !(disputed && whyUnchecked !== undefined),
  );
}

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
  /** Only if some node's server could not tell. */
  readonly whyUnchecked?: readonly { readonly nodes: readonly string[]; readonly reason: string }[];
}

export const byName = (a: string, b: string): number => a.localeCompare(b, 'en', { numeric: true });

/** The nodes that are unchecked for one reason, together. */
export function groupUnchecked(
  nodes: readonly { readonly name: string; readonly whyUnchecked?: string | undefined }[],
): NonNullable<Evidence['whyUnchecked']> {
  const reasons = new Set(nodes.flatMap(({ whyUnchecked }) => whyUnchecked ?? []));
  return Array.from(reasons, (reason) => ({
    nodes: nodes.flatMap(({ name, whyUnchecked }) => (whyUnchecked === reason ? name : [])).sort(byName),
    reason,
  }));
}

export function evidenceOf({ results }: Progress): Evidence {
  const list = (outcome: Outcome) =>
    results.flatMap((result) => (shownOutcome(result) === outcome ? result.node : [])).sort(byName);
  const whyUnchecked = groupUnchecked(results.map((result) => ({ ...result, name: result.node })));
  return {
    passed: list('passed'),
    failed: list('failed'),
    unchecked: list('unchecked'),
    ...(whyUnchecked.length > 0 && { whyUnchecked }),
  };
}
