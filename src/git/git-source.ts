import { every, type Clock } from '../base/clock.js';
import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { isMaster, type Peers } from '../cluster/membership/peers.js';
import { itemsOf } from '../deploy/intake.js';
import { changesTowards, replacing } from '../deploy/replace.js';
import { outcomeOf } from '../master/committer.js';
import type { Master } from '../master/master.js';
import type { Replica } from '../repository/index/replica.js';
import { codeOf } from '../base/errors.js';
import type { Problems } from '../base/problems.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Leases } from '../repository/store/leases.js';
import { CommitReader } from './commit-reader.js';
import { GitRepository } from './git-repository.js';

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

const MOST_SUBJECT_CHARS = 200;

/** While this node is the master, makes each new commit of a ref a revision. */
export class GitSource {
  readonly #repository: GitRepository;
  readonly #reader: CommitReader;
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
    this.#reader = new CommitReader(this.#repository, parts);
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
        const items = itemsOf(await this.#reader.read(commit, path), peers.identity.name);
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
}
