// Builds that fail every health check, and the places where none of them may be found.
import { createHash } from 'node:crypto';
import { filesOf, warOf } from '../support/builds.js';
import { listAll } from './list-all.js';

/** A build is bad if its number is above this. */
export const BAD = 1_000_000;

/** The file of each deployment whose first line is the number of its build. */
const NUMBERED = { app: 'app/index', 'app.bin': 'app.bin' };

/** Each deployment has its own check, so that a bad build gets no other deployment rolled back. */
export const HEALTH_CHECK = {
  command: 'true',
  timeout: '300ms',
  holdTime: 0,
  interval: '2s',
  deployments: Object.fromEntries(
    Object.entries(NUMBERED).map(([name, path]) => [
      name,
      { command: `read build < webapps/${path} && echo "build $build" && [ "$build" -le ${BAD} ]` },
    ]),
  ),
};

/** For a cluster that has come to rest. */
export function badBuildsOn(node) {
  return Object.values(NUMBERED).flatMap((path) => {
    const number = node.has(path) ? parseInt(node.read(path), 10) : 0;
    return number > BAD ? `${path} of bad build ${number} is left standing on ${node.name}` : [];
  });
}

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** The revisions in the node's history that brought a file of the bad builds `numbers`: one entry for each file. */
export async function arrivalsOf(node, numbers) {
  const byHash = new Map(
    numbers.flatMap((number) =>
      [filesOf(number).index, warOf(number)].map((bytes) => [sha256(bytes), number]),
    ),
  );
  const arrivals = [];
  for (const revision of await listAll(node, '/revisions')) {
    if (revision.deployments?.every((name) => !(name in NUMBERED))) continue;
    for (const { path, after } of await listAll(node, `/revisions/${revision.id}/diff`))
      if (Object.values(NUMBERED).includes(path) && byHash.has(after?.hash))
        arrivals.push({
          ...revision,
          node: node.name,
          file: `${path} of bad build ${byHash.get(after.hash)}`,
        });
  }
  return arrivals;
}

/** A merge stands though it carries the other side's open rollout, as that is rolled back under its own number. */
export function calledHealthy(arrivals) {
  const fell = new Set(arrivals.flatMap(({ state, file }) => (state === 'healthy' ? [] : file)));
  return arrivals
    .filter(({ state, cause, file, evidence }) =>
      cause === 'merge' && state === 'healthy'
        ? !fell.has(file)
        : state === 'healthy' || evidence.passed.length > 0,
    )
    .map(
      ({ node, cause, id, file, state, evidence }) =>
        `${node} says that ${cause} ${id}, with ${file}, is ${state} and has passed on [${evidence.passed}]`,
    );
}

/** Changes of one burst are one revision, so these deployments were rightly rolled back with a build. */
export async function rolledBackWithBuilds(node) {
  const withBuild = ({ cause, deployments }) =>
    cause === 'rollback' && deployments?.some((name) => name in NUMBERED);
  return (await listAll(node, '/revisions')).filter(withBuild).flatMap(({ deployments }) => deployments);
}
