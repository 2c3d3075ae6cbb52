import type { Clock } from '../base/clock.js';
import type { Difference } from '../repository/difference.js';
import { messageOf } from '../base/errors.js';
import {
  isDirectory,
  isFile,
  sameContent,
  tombstoneOf,
  type FileItem,
  type Item,
} from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import type { MergePolicy } from '../sync-policy/merge-policy.js';
import { opposite, type Contest, type Ruling, type Side } from './contests.js';

export interface NamedMergePolicy {
  /** As in the config; a module's file name. */
  readonly name: string;
  readonly policy: MergePolicy;
}

export interface MergeBytes {
  read(file: FileItem): Promise<Buffer>;
  write(path: string, bytes: Buffer): Promise<{ hash: string; size: number }>;
}

export interface Asking extends NamedMergePolicy {
  readonly bytes: MergeBytes;
  readonly clock: Clock;
  /** By `clock.monotonic`. */
  readonly deadlineMs: number;
}

function tooLarge(size: number): void {
  if (size > LIMITS.mergeBytes)
    throw new Error(`it can read and make files of at most ${LIMITS.mergeBytes} bytes`);
}

/** A side's version of a path, dated and signed as the latest change that it stands or falls with. */
function versionFor(contest: Contest, difference: Difference, side: Side): Item {
  const { timestamp = 0, originatingNode = '' } = contest[side].latest ?? {};
  const { path: relativePath } = difference;
  const item =
    difference[side] ?? tombstoneOf({ relativePath, directory: false } as Item, originatingNode, timestamp);
  return { ...item, timestamp, originatingNode };
}

async function inTime<Result>(
  work: () => Result | Promise<Result>,
  { clock, deadlineMs }: Asking,
): Promise<Result> {
  const late = new Error(`it gave no answer within ${LIMITS.mergePolicyMs} ms`);
  const result = work();
  if (!(result instanceof Promise)) return result;
  let cancel: () => void = () => undefined;
  const timeout = new Promise<never>((_, reject) => {
    cancel = clock.after(deadlineMs - clock.monotonic(), () => reject(late));
  });
  return Promise.race([result, timeout]).finally(cancel);
}

/** The file that a policy's answer describes, if that is neither version. */
async function newFile(
  answer: Record<string, unknown>,
  versions: readonly [Item, Item],
  asking: Asking,
): Promise<Item> {
  const { content, hash } = answer;
  const files = versions.filter(isFile);
  const [model] = files;
  if (!model || versions.some(isDirectory))
    throw new Error('it returned new content for something that is no file');
  const { mode = model.mode } = answer;
  if (typeof mode !== 'number' || !Number.isInteger(mode) || mode < 0 || mode > 0o1777)
    throw new Error('it returned a mode that no file can have');
  let stored: { hash: string; size: number } | undefined = files.find((file) => file.hash === hash);
  if (typeof content === 'string' || content instanceof Uint8Array) {
    tooLarge(Buffer.byteLength(content));
    stored = await asking.bytes.write(model.relativePath, Buffer.from(content));
  }
  if (!stored) throw new Error('it returned neither one of the versions, { content }, nor null');
  return {
    ...model,
    hash: stored.hash,
    size: stored.size,
    mode,
    timestamp: Math.max(...versions.map(({ timestamp }) => timestamp)),
    // The same at every site, and one that a server notices.
    mtime: Math.max(...files.map(({ mtime = 0 }) => mtime)) + 1000,
  };
}

async function ask(contest: Contest, preferred: Side, asking: Asking): Promise<Ruling> {
  const { name, policy, bytes } = asking;
  const made = new Map<string, Item>();
  let pick = preferred;
  for (const difference of contest.conflicts) {
    const versions = [
      versionFor(contest, difference, preferred),
      versionFor(contest, difference, opposite(preferred)),
    ] as const;
    const read = async (version: Item) => {
      const file = versions.filter(isFile).find(({ hash }) => hash === version.hash);
      if (!file) throw new Error('it can read only a version that is a file');
      tooLarge(file.size);
      return bytes.read(file);
    };
    // Copies, so that a policy cannot alter the records.
    const answer: unknown = await inTime(
      () => policy.merge(difference.path, { ...versions[0] }, [{ ...versions[1] }], { read }),
      asking,
    );
    if (answer === null)
      return { pick: preferred, instead: 'removal', reason: `the merge policy ${name} removed it` };
    if (typeof answer !== 'object')
      throw new Error(`it returned ${typeof answer}, not a version, { content } or null`);
    const chosen =
      'relativePath' in answer && !('content' in answer)
        ? versions.findIndex((version) => sameContent(version, answer as Item))
        : -1;
    if (chosen === 1) pick = opposite(preferred);
    else if (chosen < 0)
      made.set(difference.path, await newFile(answer as Record<string, unknown>, versions, asking));
  }
  if (made.size > 0) return { pick, instead: made, reason: `the merge policy ${name} merged the two` };
  return {
    pick,
    reason: `the merge policy ${name} picked ${pick === 'ours' ? "the cluster's" : 'this side'}`,
  };
}

/**
 * Asks about each path of the contest. The other side wins all of it if it is picked for any, and one
 * `null` removes all of it: builds are not blended. Where the policy fails, our version stands.
 */
export function askMergePolicy(contest: Contest, preferred: Side, asking: Asking): Promise<Ruling> {
  return ask(contest, preferred, asking).catch((error: unknown) => ({
    pick: 'ours',
    failed: true,
    reason: `the merge policy ${asking.name} failed: ${messageOf(error).slice(0, 500)}`,
  }));
}
