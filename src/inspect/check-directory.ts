import { hashOfContent, type Damage } from '../repository/disk/known-damage.js';
import { survey } from '../repository/disk/survey.js';
import { TemporaryFiles } from '../repository/disk/temporary-files.js';
import { Tree } from '../repository/disk/tree.js';
import { causeOf, codeOf } from '../base/errors.js';
import { isLive, pathOfItem, type Item } from '../repository/item.js';
import { Pace } from '../base/pace.js';
import { deploymentOf } from '../repository/path.js';
import { degrades, type ProblemCode } from '../base/problems.js';
import { short, type Checking } from './findings.js';
import { readLive, READS_AT_ONCE, type LiveCopy } from './live-copy.js';
import { mendDirectory, type LiveFault } from './mend-directory.js';
import type { InspectParts } from './parts.js';

/** How often what has been found is written down, at most. */
const NOTE_MS = 1_000;
/** An edit with one of these does not ship by itself, however long one waits. */
const STOPS_AN_EDIT = new Set<ProblemCode>([
  'unreadable',
  'corrupt',
  'too-large',
  'too-many-items',
  'disk-full',
  'io-error',
]);

/** Names the deployments that are on their way somewhere, and those that cannot get there. */
async function checkChanges(parts: InspectParts, checking: Checking): Promise<void> {
  const { workspace, placement, replica, problems, member } = parts;
  const tree = new Tree(workspace.parts.directory);
  const pace = new Pace(checking.signal, tree.release);
  const { kindOf: temporaryKindOf } = new TemporaryFiles({ directory: tree.root, replica, placement });
  const { owns } = workspace.parts.layout;
  const surveyor = { tree, pace, placement, ignores: workspace.ignores, owns, temporaryKindOf };
  const placed = placement.children('').map(({ item }) => pathOfItem(item));
  const offered = new Set(member.outbox.pending?.deployments);
  for (const name of new Set([...workspace.deployments(), ...placed, ...replica.pending.deployments()])) {
    const found = await survey([name], surveyor);
    for (const { code, path } of found.problems)
      if (code === 'unreadable') await checking.incomplete(`the agent's user may not read ${path ?? name}`);
    const edits = workspace.relinks.unexplained(found.findings);
    const pending = replica.pending.has(name);
    const listed = problems.list().filter(({ path }) => deploymentOf(path ?? '') === name);
    const obstacle = pending
      ? listed.find(degrades)
      : edits.length > 0 && listed.find(({ code }) => STOPS_AN_EDIT.has(code));
    if (obstacle) {
      const what = pending
        ? ({
            path: name,
            kind: 'behind',
            message: `it does not follow the cluster: ${obstacle.message}`,
          } as const)
        : ({
            path: obstacle.path,
            kind: 'differs',
            message: `a local change cannot ship: ${obstacle.message}`,
          } as const);
      await checking.differs({ place: 'directory', ...what }, `deal with the problem ${obstacle.code} first`);
    } else if (pending) await checking.changing(name, 'a revision has yet to be applied to it');
    else if (edits.length > 0 || offered.has(name))
      await checking.changing(name, 'a local edit has yet to ship');
  }
}

type Reading = Promise<{ item: Item; copy: LiveCopy } | { item: Item; error: unknown }>;

/** Reads the placed files and symlinks, a few ahead of the one that it yields. */
async function* readAll(parts: InspectParts, pace: Pace): AsyncGenerator<Awaited<Reading>> {
  const ahead: Reading[] = [];
  for (const { item } of parts.placement.values()) {
    if (pace.due) await pace.rest();
    if (!isLive(item) || item.directory || parts.replica.ignores(item.relativePath, false)) continue;
    ahead.push(
      readLive(parts, item.relativePath, pace).then(
        (copy) => ({ item, copy }),
        (error: unknown) => ({ item, error }),
      ),
    );
    const oldest = ahead.length >= READS_AT_ONCE && ahead.shift();
    if (oldest) yield await oldest;
  }
  for (const reading of ahead) yield await reading;
}

/** Rehashes each file that the agent takes to be unchanged. */
export async function checkDirectory(parts: InspectParts, checking: Checking): Promise<void> {
  const { workspace } = parts;
  const { pace, tally, signal } = checking;
  const mend = (faults: readonly LiveFault[]) => mendDirectory(parts, checking, faults);
  const unnoted: Damage[] = [];
  let notedAtMs = -Infinity;
  const note = () => {
    notedAtMs = performance.now();
    try {
      workspace.damage.add(unnoted.splice(0));
    } catch {
      // On a full disk it is known until the agent stops.
    }
  };
  await checkChanges(parts, checking);
  try {
    for await (const { item, ...read } of readAll(parts, pace)) {
      if (unnoted.length > 0 && performance.now() - notedAtMs > NOTE_MS) note();
      const path = item.relativePath;
      if ('error' in read) {
        const { error } = read;
        signal.throwIfAborted();
        const message = `cannot read it: ${causeOf(error)}`;
        if (codeOf(error) !== 'EIO') await checking.incomplete(`${path}: ${message}`);
        else
          await checking.differs(
            { place: 'directory', path, kind: 'unreadable', message },
            { mend, fault: { item, readable: false } },
          );
        continue;
      }
      const { state, placed, disk } = read.copy;
      if (state === 'edited' || !placed || !disk) continue;
      tally.files += 1;
      tally.bytes += disk.size ?? 0;
      if (state !== 'corrupt') continue;
      const [inode, , mtimeMs] = placed.signature;
      unnoted.push({
        path,
        placedHash: hashOfContent(placed.item),
        foundHash: hashOfContent(disk),
        inode,
        mtimeMs,
      });
      const [is, was] = [disk, placed.item].map(({ hash, linkTarget }) => linkTarget ?? short(hash));
      const message = `nobody has edited it, yet it holds ${is ?? ''} in place of ${was ?? ''}`;
      await checking.differs(
        { place: 'directory', path, kind: 'corrupt', message },
        { mend, fault: { item: placed.item, readable: true } },
      );
    }
  } finally {
    note();
  }
}
