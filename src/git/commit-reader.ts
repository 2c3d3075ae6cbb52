import { createReadStream, existsSync } from 'node:fs';
import { forEachPaced, type Clock } from '../base/clock.js';
import { codeOf, DeploysyncError } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { ByteReader } from '../deploy/byte-reader.js';
import { checkArchives } from '../deploy/check-archives.js';
import { EntryTree, quoted, type Bytes, type FileEntry } from '../deploy/entries.js';
import { Intake } from '../deploy/intake.js';
import { MOST_POINTER_BYTES, pointedTo } from '../repository/archive/lfs-pointer.js';
import type { Replica } from '../repository/index/replica.js';
import { childOf, fromBytes } from '../repository/path.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Part } from '../repository/store/objects.js';
import { EXECUTABLE, SUBMODULE, SYMLINK, type GitEntry, type GitRepository } from './git-repository.js';
import { submoduleUrl } from './submodule-url.js';

export interface CommitReaderParts {
  readonly replica: Replica;
  readonly store: ContentStore;
  readonly clock: Clock;
  readonly time: ClusterTime;
  readonly signal: AbortSignal;
}

/** A directory of a commit, and where it goes in the content. */
interface Source {
  readonly repository: GitRepository;
  readonly commit: string;
  readonly path: string;
  readonly into: string;
  readonly depth: number;
}

/** The state of reading one commit. */
interface Reading {
  readonly tree: EntryTree<Part>;
  readonly intake: Intake;
  readonly stored: Map<string, Part>;
  readonly submodules: GitRepository[];
}

interface LfsFile {
  readonly entry: GitEntry;
  readonly part: Part;
}

const MOST_SUBMODULES = 256;
const MOST_SUBMODULE_DEPTH = 8;

const whole = (bytes: Bytes) => new ByteReader(bytes, Error).read(Infinity);

/** Reads commits into the store as a recursive checkout with Git LFS would show them. */
export class CommitReader {
  /** The last commit's files, by git's name for their bytes, so that only new ones are read. It holds no pointer. */
  #stored = new Map<string, Part>();

  constructor(
    private readonly repository: GitRepository,
    private readonly parts: CommitReaderParts,
  ) {}

  async read(commit: string, path: string): Promise<EntryTree<Part>> {
    const { repository } = this;
    const { store, signal, replica } = this.parts;
    const reading: Reading = {
      tree: new EntryTree(),
      intake: new Intake(store, signal),
      stored: new Map(),
      submodules: [],
    };
    await this.#add(reading, { repository, commit, path, into: '', depth: 0 });
    await checkArchives(reading.tree, store, replica, signal);
    await reading.intake.flush();
    this.#stored = reading.stored;
    repository.dropSubmodulesBut(reading.submodules);
    for (const each of [repository, ...reading.submodules]) await each.dropLfsFiles();
    for (const each of reading.submodules) await each.tidy();
    return reading.tree;
  }

  #fileOf({ path, mode }: GitEntry, size: number): FileEntry {
    return {
      type: 'file',
      path,
      size,
      mode: mode === EXECUTABLE ? 0o755 : 0o644,
      mtime: this.parts.time.now(),
    };
  }

  async #add(reading: Reading, source: Source): Promise<void> {
    const { tree, intake, stored } = reading;
    const { repository, commit, path, into } = source;
    const { store, clock } = this.parts;
    const { ignores } = this.parts.replica;
    const around = await repository.submoduleAt(commit, path);
    if (around) return this.#addSubmodule(reading, source, around, path.slice(around.path.length + 1), into);
    const fill = (entry: GitEntry, part: Part) => {
      stored.set(entry.object, part);
      tree.fill(this.#fileOf(entry, entry.size), part);
    };
    const [unread, submodules, lfs]: [GitEntry[], GitEntry[], LfsFile[]] = [[], [], []];
    await forEachPaced(clock, await repository.list(commit, path), (listed) => {
      const entry = { ...listed, path: childOf(into, listed.path) };
      if (entry.mode === SYMLINK) unread.push(entry);
      else if (entry.mode.startsWith('100')) {
        tree.admit(this.#fileOf(entry, entry.size));
        const part = this.#stored.get(entry.object);
        if (part && store.isWhole(part)) fill(entry, part);
        else unread.push(entry);
      } else {
        tree.admit({ type: 'directory', path: entry.path, mode: 0o755 });
        if (entry.mode === SUBMODULE && !ignores(entry.path, true)) submodules.push(listed);
      }
    });
    await repository.blobs(unread, async (entry, bytes) => {
      if (entry.mode === SYMLINK) {
        const target = entry.size > LIMITS.linkTargetBytes ? '' : fromBytes(await whole(bytes));
        return tree.admit({ type: 'symlink', path: entry.path, target });
      }
      const small = entry.size < MOST_POINTER_BYTES ? await whole(bytes) : undefined;
      const part = small && pointedTo(small);
      if (!part) fill(entry, await intake.file(entry, small ? [small] : bytes));
      else if (ignores(entry.path, false)) tree.entries.delete(entry.path);
      else lfs.push({ entry, part });
    });
    await this.#addLfsFiles(reading, repository, lfs);
    for (const { path: own, object } of submodules)
      await this.#addSubmodule(reading, source, { path: childOf(path, own), object }, '', childOf(into, own));
  }

  async #addLfsFiles({ tree, intake }: Reading, repository: GitRepository, files: readonly LfsFile[]) {
    const lacking: LfsFile[] = [];
    await forEachPaced(this.parts.clock, files, (file) => {
      const entry = this.#fileOf(file.entry, file.part.size);
      tree.admit(entry);
      tree.fill(entry, file.part);
      if (!intake.has(file.part)) lacking.push(file);
    });
    if (lacking.length === 0) return;
    const failure = ({ entry }: LfsFile, cause: string) =>
      new DeploysyncError('git', `cannot get ${quoted(entry.path)} from Git LFS: ${cause}`);
    let complaint = 'git-lfs did not download it';
    await repository
      .fetchLfs([...new Set(lacking.map(({ entry }) => entry.object))])
      .catch((error: unknown) => {
        complaint = repository.describe(error).slice(0, LIMITS.reasonChars / 2);
      });
    const absent = lacking.find(({ part }) => !existsSync(repository.lfsFile(part.hash)));
    if (absent)
      throw failure(
        absent,
        complaint.includes('not installed')
          ? complaint
          : `${complaint}; upload it with \`git lfs push --all\`, or add it to \`ignore\``,
      );
    for (const file of lacking) {
      const { entry, part } = file;
      const got = await intake.file(
        { ...entry, size: part.size },
        createReadStream(repository.lfsFile(part.hash)),
      );
      if (got.hash === part.hash && got.size === part.size) continue;
      await repository.dropLfsFiles();
      throw failure(file, 'what came does not match its pointer; commit the file again');
    }
  }

  /** Adds the directory `path` of the submodule that `parent` has at `link`. */
  async #addSubmodule(
    reading: Reading,
    parent: Source,
    link: { path: string; object: string },
    path: string,
    into: string,
  ): Promise<void> {
    let { repository } = parent;
    try {
      if (parent.depth >= MOST_SUBMODULE_DEPTH || reading.submodules.length >= MOST_SUBMODULES)
        throw new DeploysyncError(
          'git',
          `a commit holds at most ${MOST_SUBMODULES} submodules, ${MOST_SUBMODULE_DEPTH} deep`,
        );
      const given = (await repository.submoduleUrls(parent.commit)).get(link.path);
      if (given === undefined)
        throw new DeploysyncError(
          'git',
          '.gitmodules has no URL for it; add it with `git submodule add`, or commit its files',
        );
      repository = this.repository.submodule(submoduleUrl(repository.url, given));
      reading.submodules.push(repository);
      await repository.obtain(link.object);
      await this.#add(reading, { repository, commit: link.object, path, into, depth: parent.depth + 1 });
    } catch (error) {
      // Only the submodule's own copy knows the credentials to take out.
      throw new DeploysyncError(
        codeOf(error) ?? 'git',
        `submodule ${quoted(link.path)}: ${repository.describe(error)}`,
      );
    }
  }
}
