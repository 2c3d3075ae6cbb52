import { z } from 'zod';
import { parseJson } from '../base/parse-json.js';
import { childOf, isAtOrBelow, pathFault } from '../repository/path.js';
import {
  EntryTree,
  expiryTerms,
  quoted,
  refusal,
  type ArchiveEntry,
  type Bytes,
  type FileEntry,
} from './entries.js';
import { withoutMacMetadata } from './mac-metadata.js';
import { readArchive, type ArchiveSource } from './read-archive.js';

export const EXPORT_FORMAT = 1;

/** An export begins with a global pax comment, which `tar` passes over: this prefix, the format, and JSON. */
export const EXPORT_PREFIX = 'deploysync export';

const exportNote = z.object({ expiries: z.array(expiryTerms) });
export type ExportNote = z.infer<typeof exportNote>;

function noteIn(comment: string): ExportNote | undefined {
  const [, format, json = ''] = new RegExp(`^${EXPORT_PREFIX} (\\d+) (.*)$`, 's').exec(comment) ?? [];
  if (format === undefined) return undefined;
  if (Number(format) > EXPORT_FORMAT) {
    const cause = `the export has format ${format}, and this deploysync reads up to ${EXPORT_FORMAT}; upgrade deploysync`;
    throw refusal('newer-format', cause);
  }
  const { data } = exportNote.safeParse(parseJson(json));
  if (!data) throw refusal('bad-archive', "the export's first header is damaged");
  return data;
}

/** '' for the archive's root. */
function inside(path: string): string {
  const names = path.split('/').filter((name) => name !== '' && name !== '.');
  if (path.startsWith('/') || names.includes('..'))
    throw refusal('bad-archive', `the archive leaves its root, at ${quoted(path)}`);
  return names.join('/');
}

/** With ".." only at its start, no chain of links can lead further out than the words do. */
function leavesRoot(path: string, target: string): boolean {
  const names = target.split('/').filter((name) => name !== '' && name !== '.');
  const ups = names.lastIndexOf('..') + 1;
  return (
    target.startsWith('/') ||
    names.slice(0, ups).some((name) => name !== '..') ||
    ups > path.split('/').length - 2
  );
}

/** An archive that holds nothing but a directory of the deployment's own name is that directory. */
function withoutWrapper<Content>(tree: EntryTree<Content>, name: string): EntryTree<Content> {
  const wrapper = `${name}/${name}`;
  const wraps = [...tree.entries.keys()].every((path) => path === name || isAtOrBelow(path, wrapper));
  if (!wraps || tree.entries.get(wrapper)?.entry.type !== 'directory') return tree;
  const inner = new EntryTree<Content>();
  for (const [path, { entry, content }] of tree.entries) {
    const moved = path.slice(name.length + 1);
    if (path !== name) inner.entries.set(moved, { entry: { ...entry, path: moved }, content });
  }
  return inner;
}

/**
 * Reads a tar or zip as the deployment `name`, or with null as a whole content directory. `take` puts a
 * file's bytes somewhere. Only the latter may have symlinks that lead out, as a content directory may.
 */
export async function unpackArchive<Content>(
  source: ArchiveSource,
  name: string | null,
  take: (entry: FileEntry, bytes: Bytes) => Promise<Content>,
): Promise<{ tree: EntryTree<Content>; note?: ExportNote }> {
  const tree = new EntryTree<Content>();
  const pathOf = (given: string) =>
    inside(given) === '' ? (name ?? '') : childOf(name ?? '', inside(given));
  let note: ExportNote | undefined;
  async function add({ type, mode, mtime, size, bytes, linkPath, ...given }: ArchiveEntry) {
    const path = pathOf(given.path);
    const isFile = type === 'File' || type === 'ContiguousFile';
    if (!isFile && size > 0 && type !== 'SparseFile')
      throw refusal('bad-archive', `the archive has a damaged header, at ${quoted(given.path)}`);
    if (type === 'Directory') {
      if (path !== '') tree.admit({ type: 'directory', path, mode: mode & 0o7777 });
    } else if (path === name || pathFault(path) !== null) {
      throw refusal(
        'bad-path',
        `${quoted(given.path)} cannot be deployed: ${pathFault(path) ?? 'it has no name'}`,
      );
    } else if (isFile) {
      const entry = { type: 'file', path, mode: mode & 0o1777, mtime, size } as const;
      tree.admit(entry);
      tree.fill(entry, await take(entry, bytes));
    } else if (type === 'SymbolicLink') tree.admit({ type: 'symlink', path, target: linkPath });
    else if (type === 'Link') {
      const { entry, content } = tree.entries.get(pathOf(linkPath)) ?? {};
      if (!entry || entry.type === 'directory')
        throw refusal('bad-archive', `the archive's hard link ${quoted(given.path)} is to no file in it`);
      tree.admit({ ...entry, path });
      tree.entries.set(path, { entry: { ...entry, path }, content });
    } else
      throw refusal(
        'bad-archive',
        `${quoted(given.path)} is a ${type}; only files, directories and links can be deployed`,
      );
  }
  await readArchive(
    source,
    (comment) => (note ??= noteIn(comment)),
    async (entries) => {
      // An export gives back all that the cluster held.
      const wanted = withoutMacMetadata(
        entries,
        () => !note,
        (bytes) => tree.count(bytes),
      );
      for await (const entry of wanted) await add(entry);
    },
  );
  const unwrapped = name === null ? tree : withoutWrapper(tree, name);
  // An archive of an empty directory is most likely a build that has failed.
  if (name === null ? tree.entries.size === 0 && !note : unwrapped.entries.size <= 1)
    throw refusal('bad-archive', 'the archive is empty');
  if (name === null) return { tree, note };
  for (const { entry } of unwrapped.entries.values())
    if (entry.type === 'symlink' && leavesRoot(entry.path, entry.target))
      throw refusal(
        'bad-archive',
        `the archive leaves its root, by the symlink ${quoted(entry.path)} to ${quoted(entry.target)}, or may: a target can have ".." only at its start`,
      );
  return { tree: unwrapped };
}
