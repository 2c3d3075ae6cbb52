import { abridgePath } from '../base/abridge.js';
import { LIMITS } from '../base/limits.js';
import type { Problem } from '../base/problems.js';
import type { Conflict } from '../repository/index/conflict-log.js';
import { byDeployment } from '../repository/path.js';

const MOST_NAMED_NODES = 5;

/** As one word of a shell command. */
const asArgument = (name: string) =>
  /^\w[\w.@+-]*$/.test(name)
    ? name
    : `${name.startsWith('-') ? '-- ' : ''}'${name.replaceAll("'", "'\\''")}'`;

function describe(deployment: string, conflicts: readonly Conflict[]): Problem {
  const losses = conflicts.flatMap(({ lost }) => lost ?? []);
  const path = losses[0]?.path ?? deployment;
  const files = losses.reduce((sum, loss) => sum + loss.files, 0);
  const nodes = [...new Set(losses.flatMap((loss) => loss.nodes))].slice(0, MOST_NAMED_NODES);
  const sentences = [
    `${conflicts.length === 1 ? 'a conflict' : `${conflicts.length} conflicts`} took ${
      files === 1 ? '1 file off the servers:' : `${files} files off the servers, among them`
    } ${abridgePath(path)}`,
    `The bytes are kept on ${nodes.join(', ')}: run "deploysync kept" there, then "deploysync kept restore ID --to PATH"`,
    conflicts.every(({ shared }) => shared)
      ? 'A file in sharedPaths goes only if the other side removed it or its deployment, or the merge policy did'
      : 'If these are uploads, list their directory under sharedPaths, and no conflict over code will remove them',
    `"deploysync conflicts ack ${asArgument(deployment)}" ends this problem`,
  ];
  return { code: 'conflict-loss', path, message: sentences.join('. ') };
}

/** One problem for each deployment, however many conflicts it has had. They come newest first. */
export function describeLosses(unacknowledged: readonly Conflict[]): Problem[] {
  return [...byDeployment(unacknowledged, ({ path }) => path)]
    .slice(0, LIMITS.lossProblems)
    .map(([deployment, conflicts]) => describe(deployment, conflicts));
}
