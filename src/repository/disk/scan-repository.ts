import { createHash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { hostname } from 'node:os';
import { RepositoryContentMetadata } from '../content-metadata.js';
import { causeOf, DeploysyncError } from '../../base/errors.js';
import { ignoreRules } from '../ignore-rules.js';
import { isLive, sameOnDisk, tombstoneOf } from '../item.js';
import { NO_ROWS } from '../index/database.js';
import { Pace } from '../../base/pace.js';
import { readItem } from './read-item.js';
import { survey } from './survey.js';
import { Tree } from './tree.js';

export interface ScanOptions {
  /** Patterns in gitignore syntax. */
  readonly ignore?: readonly string[];
  /** The `originatingNode` of new items. Default: the host name. */
  readonly node?: string;
  /** An earlier result. Unchanged items are taken from it, and those that are gone become tombstones. */
  readonly previous?: RepositoryContentMetadata;
}

async function hashFile(fd: number): Promise<string> {
  const hash = createHash('sha256');
  for await (const block of createReadStream('', { fd, autoClose: false })) hash.update(block as Buffer);
  return hash.digest('hex');
}

/** Reads a directory's files, directories and symlinks. Rejects if any cannot be read; skips sockets, pipes and devices. */
export async function scanRepository(
  dir: string,
  options: ScanOptions = {},
): Promise<RepositoryContentMetadata> {
  const { node = hostname(), previous } = options;
  const tree = new Tree(dir);
  const ignores = ignoreRules(options.ignore ?? []);
  const content = new RepositoryContentMetadata();
  let path = '';
  try {
    const placement = { get: () => undefined, children: () => [], snapshot: () => NO_ROWS };
    const { findings, problems } = await survey(tree.list(''), {
      tree,
      placement,
      ignores,
      pace: new Pace(undefined, tree.release),
    });
    const problem = problems.find(({ code }) => code !== 'unsupported-type');
    path = problem?.path ?? '';
    if (problem) throw new Error(problem.message.split(';')[0]);
    for (const finding of findings) {
      path = finding.path;
      if (!finding.observed) continue;
      const { item } = await readItem(tree, finding, finding.observed, hashFile, node);
      const before = previous?.get(path);
      content.set(before && sameOnDisk(before, item) ? before : item);
    }
  } catch (error) {
    throw new DeploysyncError('unreadable', `cannot scan ${dir}${path && '/'}${path}: ${causeOf(error)}`);
  } finally {
    tree.release();
  }
  for (const item of previous ?? []) {
    if (content.get(item.relativePath) || ignores(item.relativePath, item.directory)) continue;
    content.set(isLive(item) ? tombstoneOf(item, node, Date.now()) : item);
  }
  return content;
}
