// What a node may hold after a power cut.
import { deploymentsOn, describe, isAbsent, isAmong, versionOn } from './versions.js';

/**
 * The versions of the edited deployment on which the cluster may converge. `leftOnOrigin` is what the cut
 * left in the origin's directory, if the origin was a victim.
 */
export function allowedVersions({ before, edit, seen, leftOnOrigin }) {
  if (seen.acknowledgement || (edit.steps && !leftOnOrigin)) return [edit.after];
  // A copy that died between two files, with each of its files whole, looks like an edit that was meant so.
  const interrupted = isAmong(seen.passed, leftOnOrigin) ? [leftOnOrigin] : [];
  return [before, edit.after, ...seen.stretched, ...interrupted];
}

function kindOf(version, allowed, before) {
  if (allowed.every(isAbsent)) return 'came back';
  return isAbsent(version) || isAmong([before], version) ? 'lost' : 'torn';
}

/** Each `{ kind, message }` by which the node differs from `content`, where `name` may be any of `allowed`. */
export function violationsOn(node, content, name, allowed) {
  return [...new Set([...deploymentsOn(node), ...content.keys(), name])].flatMap((deployment) => {
    const before = content.get(deployment) ?? {};
    const expected = deployment === name ? allowed : [before];
    const version = versionOn(node, deployment);
    if (isAmong(expected, version)) return [];
    const message = `${deployment} on ${node.name} is ${describe(version)}`;
    return [{ kind: kindOf(version, expected, before), message }];
  });
}
