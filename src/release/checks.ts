import type { CheckPlan } from '../cluster/release-schemas.js';
import { matching } from '../repository/ignore-rules.js';
import { byDeployment } from '../repository/path.js';

/** A check is named after its deployment. The general one has the name that no deployment can have. */
export const GENERAL_CHECK = '';

export const hasChecks = ({ general, deployments }: CheckPlan): boolean =>
  general !== null || deployments.length > 0;

/** The checks that judge a change to these paths. A deployment's own does not, if the change leaves it `removed`. */
export function checksFor(
  plan: CheckPlan,
  paths: Iterable<string>,
  removed: (deployment: string) => boolean,
): string[] {
  const checks = new Set<string>();
  for (const [deployment, changed] of hasChecks(plan) ? byDeployment(paths, (path) => path) : []) {
    const own = plan.deployments.find(({ name }) => name === deployment);
    const check = own ?? plan.general;
    if (!check || (own && removed(deployment)) || checks.has(own?.name ?? GENERAL_CHECK)) continue;
    if (matching(changed, check.paths ?? undefined).length > 0) checks.add(own?.name ?? GENERAL_CHECK);
  }
  return [...checks];
}
