import { nameOf } from '../../../src/repository/path.js';
import { cannotTell, look, type Verdict } from '../profile.js';
import { scannedPaths } from './names.js';
import { belongsTo, outagesIn, TO_LOG, type ServerLog } from './server-log.js';

/** Libraries, drivers, adapters and data sources are there for other deployments to use. */
const isForOthers = (name: string) => !/\.[we]ar$/i.test(name);

/** Holds the scanner's verdicts against the log. Throws if the change has stopped a deployment that is not part of it. */
export function withSideEffects(
  directory: string,
  log: ServerLog,
  verdicts: readonly Verdict[],
  changed: readonly string[],
): Verdict[] {
  const taken = verdicts.flatMap(({ deployment, whyUnknown }) => (whyUnknown === null ? deployment : []));
  if (taken.length === 0) return [...verdicts];
  // The scanner leaves the `.deployed` of what has lost a dependency.
  const others = scannedPaths(directory)
    .flatMap((path) => /^(.*)\.deployed$/s.exec(path)?.[1] ?? [])
    .filter((name) => !changed.includes(name) && look(directory, name));
  const lines = others.length > 0 ? log.linesSince(taken) : undefined;
  const outages = outagesIn(lines ?? []);
  for (const { text, victims } of outages) {
    const victim = others.find((name) => belongsTo(victims, nameOf(name)));
    if (victim !== undefined)
      throw new Error(
        `WildFly has stopped ${victim}, which needs ${taken.join(' or ')}: ${text}; change or undeploy them together`,
      );
  }
  const stray = outages.find(({ victims }) => !changed.some((name) => belongsTo(victims, nameOf(name))));
  const isSuspended = log.isSuspended();
  const whyUnknown = (name: string) => {
    if (look(directory, name))
      return (
        isSuspended &&
        `WildFly has deployed ${name}, but is suspended and serves nothing; run :resume in its CLI`
      );
    if (!isForOthers(name)) return false;
    if (lines?.length === 0)
      return `no log of WildFly's says whether another deployment needed ${name}; ${TO_LOG}`;
    return (
      stray &&
      `WildFly misses something since ${name} was removed: ${stray.text}; roll back, or remove what needs it`
    );
  };
  return verdicts.map((verdict) => {
    const why = verdict.whyUnknown ?? whyUnknown(verdict.deployment);
    return why ? cannotTell(verdict.deployment, why) : verdict;
  });
}
