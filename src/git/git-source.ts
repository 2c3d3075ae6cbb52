import { every, forEachPaced, type Clock } from '../base/clock.js';
import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { isMaster, type Peers } from '../cluster/membership/peers.js';
import { ByteReader } from '../deploy/byte-reader.js';
import { checkArchives } from '../deploy/check-archives.js';
import { EntryTree } from '../deploy/entries.js';
import { Intake, itemsOf } from '../deploy/intake.js';
import { changesTowards, replacing } from '../deploy/replace.js';
import { outcomeOf } from '../master/committer.js';
import type { Master } from '../master/master.js';
import type { Replica } from '../repository/index/replica.js';
import type { Item } from '../repository/item.js';
import { codeOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { fromBytes } from '../repository/path.js';
import type { Problems } from '../base/problems.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Leases } from '../repository/store/leases.js';
import type { Part } from '../repository/store/objects.js';
import { GitRepository, type GitEntry } from './git-repository.js';

export interface GitSettings {
  readonly url: string;
  readonly ref: string;
  /** '' for the whole repository. */
  readonly path: string;
  /** In milliseconds. */
  readonly pollInterval: number;
  readonly directory: string;
}

export interface GitSourceParts {
  readonly peers: Peers;
  readonly replica: Replica;
  readonly master: Master;
  readonly store: ContentStore;
  readonly leases: Leases;
  readonly clock: Clock;
  readonly time: ClusterTime;
  readonly problems: Problems;
  readonly signal: AbortSignal;
}

const [SYMLINK, EXECUTABLE] = ['120000', '100755'];
const MOST_SUBJECT_CHARS = 200;

/** While this node is the master, makes each new commit of a ref a revision. */
export class GitSource {
  readonly #repository: GitRepository;
  /** The last commit's files, by git's name for their bytes, so that only new ones are read. */
  #stored = new Map<string, Part>();
  #polling?: Promise<void>;
  /** The commit that an operator aborted while it waited. */
  #aborted?: string;
  readonly #stopPolling: () => void;

  constructor(
    private readonly settings: GitSettings,
    private readonly parts: GitSourceParts,
  ) {
    const { peers, clock, problems, signal } = parts;
    this.#repository = new GitRepository(settings.directory, settings.url, signal);
    let leading = false;
    peers.onChange(() => {
      const was = leading;
      leading = isMaster(peers) && peers.announcement.writable;
      if (leading && !was) this.#poll();
      if (!leading) problems.clear('git');
    });
    this.#stopPolling = every(clock, settings.pollInterval, () => leading && this.#poll());
  }

  async stop(): Promise<void> {
    this.#stopPolling();
    await this.#polling;
  }

  #poll(): void {
    const { problems, peers, signal } = this.parts;
    this.#polling ??= this.#follow()
      .then(() => problems.clear('git'))
      .catch((error: unknown) => {
        if (signal.aborted || !isMaster(peers)) return;
        const cause = this.#repository.describe(error);
        problems.report(
          'git',
          'git-failed',
          `cannot follow ${this.settings.ref}: ${cause}; the content stays as it is`,
        );
        this.#repository.discardIfDamaged(error);
      })
      .catch(() => undefined)
      .finally(() => (this.#polling = undefined));
  }

  async #follow(): Promise<void> {
    const { replica, master, leases, peers } = this.parts;
    const { ref, path } = this.settings;
    const { git: before = null } = replica.head ?? {};
    const { commit, subject } = await this.#repository.resolve(ref);
    const taken = () => replica.head?.git?.commit === commit && replica.head.git.path === path;
    if (taken() || this.#aborted === commit) return;
    await leases
      .during(async () => {
        const items = await this.#read(commit);
        await master.change(
          async (committer) => {
            // Another master may have brought a later commit since this one was looked up.
            if (taken() || (replica.head?.git?.commit ?? null) !== (before?.commit ?? null)) return;
            const slot = committer.slot();
            const origin = peers.identity.name;
            // Previews come by the API and go by themselves.
            const previews = new Set(replica.head?.expiries.map(({ deployment }) => deployment));
            const inGit = new Set(items.map(({ relativePath }) => relativePath));
            const mirrored = replica.deployments().filter((name) => inGit.has(name) || !previews.has(name));
            await committer.commit(slot, {
              outcome: outcomeOf(
                await changesTowards(replacing(replica, mirrored, items), this.parts, slot, origin, 'deploy'),
              ),
              cause: 'git',
              // A founding has nothing to go back to, and the servers may be waiting for it to start.
              checked: slot.from !== null,
              origin,
              message: `git ${commit}: ${subject.slice(0, MOST_SUBJECT_CHARS)}`,
              git: { commit, path },
              expiries: replica.head?.expiries.filter(({ deployment }) => !inGit.has(deployment)),
            });
          },
          { id: `git:${commit.slice(0, 12)}`, cause: 'git', node: peers.identity.name },
        );
      })
      .catch((error: unknown) => {
        if (codeOf(error) !== 'aborted') throw error;
        this.#aborted = commit;
      });
    await this.#repository.tidy();
  }

  /** A submodule becomes an empty directory, as in a checkout. */
  async #read(commit: string): Promise<Item[]> {
    const { store, signal, peers, time, clock } = this.parts;
    const listed = await this.#repository.list(commit, this.settings.path);
    const intake = new Intake(store, signal);
    const tree = new EntryTree<Part>();
    const stored = new Map<string, Part>();
    const fileOf = ({ path, mode, size }: GitEntry) =>
      ({ type: 'file', path, size, mode: mode === EXECUTABLE ? 0o755 : 0o644, mtime: time.now() }) as const;
    const fill = (entry: GitEntry, part: Part) => {
      stored.set(entry.object, part);
      tree.fill(fileOf(entry), part);
    };
    const unread: GitEntry[] = [];
    await forEachPaced(clock, listed, (entry) => {
      if (entry.mode === SYMLINK) unread.push(entry);
      else if (entry.mode.startsWith('100')) {
        tree.admit(fileOf(entry));
        const part = this.#stored.get(entry.object);
        if (part && store.isWhole(part)) fill(entry, part);
        else unread.push(entry);
      } else tree.admit({ type: 'directory', path: entry.path, mode: 0o755 });
    });
    await this.#repository.blobs(unread, async (entry, bytes) => {
      if (entry.mode === SYMLINK) {
        const target =
          entry.size > LIMITS.linkTargetBytes
            ? ''
            : fromBytes(await new ByteReader(bytes, Error).read(entry.size));
        return tree.admit({ type: 'symlink', path: entry.path, target });
      }
      fill(entry, await intake.file(entry, bytes));
    });
    await checkArchives(tree, store, this.parts.replica.ignores, signal);
    await intake.flush();
    this.#stored = stored;
    return itemsOf(tree, peers.identity.name);
  }
}
