import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { simpleGit } from 'simple-git';
import { ByteReader } from '../deploy/byte-reader.js';
import type { Bytes } from '../deploy/entries.js';
import { DeploysyncError, messageOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { fromBytes } from '../repository/path.js';
import { startGroup } from '../base/process-group.js';
import { REMOTE, remoteEnvironment, withoutCredentials } from './credentials.js';

export interface GitEntry {
  readonly mode: string;
  readonly object: string;
  readonly size: number;
  readonly path: string;
}

const SILENCE_MS = 60_000;
const MOST_LISTING_BYTES = 1024 * 1024;
const TARGET = 'refs/deploysync/target';
const isCommitId = (ref: string) => /^(?:[0-9a-f]{40}|[0-9a-f]{64})$/i.test(ref);
export const mayBeCommit = (ref: string): boolean => /^[0-9a-f]{7,64}$/i.test(ref);
/** What would point git at another repository, should the agent be started from a git hook. */
const FOREIGN =
  /^(?:DEPLOYSYNC_|GIT_(?:DIR|WORK_TREE|INDEX_FILE|OBJECT_DIRECTORY|NAMESPACE|COMMON_DIR|TRACE))/;

/** A bare copy of the remote, in the state directory. Nothing is ever checked out, so no hook or filter of its can run. */
export class GitRepository {
  readonly #environment: NodeJS.ProcessEnv;

  constructor(
    private readonly directory: string,
    private readonly url: string,
    private readonly signal: AbortSignal,
  ) {
    const inherited = Object.entries(process.env).filter(([name]) => !FOREIGN.test(name));
    this.#environment = { ...Object.fromEntries(inherited), GIT_DIR: directory, LC_ALL: 'C' };
  }

  async #run(...args: string[]): Promise<string> {
    const git = simpleGit({
      baseDir: this.directory,
      abort: this.signal,
      timeout: { block: LIMITS.gitMs },
      allowEnvironment: Object.keys(this.#environment),
    });
    return (await git.env(this.#environment).raw(args)).trim();
  }

  /** Not through simple-git, whose timeout would end git and leave its helpers waiting on the remote. */
  async #remote(command: string[], ...refs: string[]): Promise<string> {
    const env = { ...this.#environment, ...remoteEnvironment(this.url, this.#environment) };
    const output = await this.#read(
      [...command, '--', REMOTE, ...refs],
      { env, silenceMs: SILENCE_MS },
      async (reader) => {
        const start = await reader.peek(MOST_LISTING_BYTES);
        if (start.length >= MOST_LISTING_BYTES) throw new DeploysyncError('git', 'too many refs match');
        return start;
      },
    );
    return output.toString();
  }

  #fetch(...refspecs: string[]): Promise<string> {
    return this.#remote(
      ['fetch', '--progress', '--force', '--prune', '--no-tags', '--no-recurse-submodules', '--no-auto-gc'],
      ...refspecs,
    );
  }

  #commitOf(name: string): Promise<string> {
    return this.#run('rev-parse', '--verify', '--quiet', '--end-of-options', `${name}^{commit}`);
  }

  /** Asks the remote, and needs no copy. A branch goes before a tag of its name, which git would have the other way round. */
  async lookUp(ref: string): Promise<{ object: string; name: string } | undefined> {
    const names = [`refs/heads/${ref}`, `refs/tags/${ref}`, ref];
    const listed = (await this.#remote(['ls-remote'], ...names)).split('\n').map((line) => line.split('\t'));
    const [object = '', name] =
      names.flatMap((wanted) => listed.filter((line) => line[1] === wanted))[0] ?? [];
    return name === undefined ? undefined : { object, name };
  }

  /** '' if the remote has no such thing. */
  async #find(ref: string): Promise<string> {
    const pinned = isCommitId(ref) ? await this.#commitOf(ref) : '';
    if (pinned !== '') return pinned;
    const listed = await this.lookUp(ref);
    if (listed) {
      const { object, name } = listed;
      if (object !== (await this.#run('rev-parse', '--verify', '--quiet', TARGET)))
        await this.#fetch(`${name}:${TARGET}`);
      return this.#commitOf(TARGET);
    }
    if (!mayBeCommit(ref)) return '';
    // No server gives a commit by a short id, and some give none by its full one.
    if ((await this.#commitOf(ref)) === '')
      await this.#fetch('refs/heads/*:refs/source/heads/*', 'refs/tags/*:refs/source/tags/*');
    return this.#commitOf(ref);
  }

  /** The commit that a branch, tag or commit id stands for now. */
  async resolve(ref: string): Promise<{ commit: string; subject: string }> {
    if (!existsSync(join(this.directory, 'HEAD'))) {
      mkdirSync(this.directory, { recursive: true, mode: 0o700 });
      await this.#run('init', '--bare', '--quiet');
    }
    const commit = await this.#find(ref);
    if (commit === '') throw new DeploysyncError('git', `the remote has no branch, tag or commit ${ref}`);
    return { commit, subject: await this.#run('log', '-1', '--format=%s', commit, '--') };
  }

  /** For a copy that a crash has left locked or damaged. The next `resolve` starts anew. */
  discardIfDamaged(error: unknown): void {
    if (/\.lock'|corrupt|is empty|bad object|not a git repository: /.test(messageOf(error)))
      rmSync(this.directory, { recursive: true, force: true });
  }

  async tidy(): Promise<void> {
    await this.#run('gc', '--auto', '--quiet');
  }

  /** simple-git holds all output in memory, as text. Names and files are bytes, of any size. */
  async #read<Result>(
    args: string[],
    {
      input = '',
      env = this.#environment,
      silenceMs,
    }: { input?: string; env?: NodeJS.ProcessEnv; silenceMs?: number },
    read: (reader: ByteReader) => Promise<Result>,
  ): Promise<Result> {
    const { child, ended, kill } = await startGroup('git', args, {
      env,
      signal: this.signal,
      timeoutMs: LIMITS.gitMs,
    });
    const silence = setTimeout(
      () => kill(`heard nothing from the remote for ${silenceMs ?? 0} ms`),
      silenceMs ?? LIMITS.gitMs,
    );
    let complaint = '';
    child.stderr.setEncoding('utf8').on('data', (text: string) => {
      complaint = (complaint + text).slice(-LIMITS.reasonChars);
      silence.refresh();
    });
    child.stdin.end(input);
    const failure = (how: string) => new DeploysyncError('git', `${complaint}\ngit ${args[0] ?? ''} ${how}`);
    try {
      const result = await read(new ByteReader(child.stdout, () => failure('ended early')));
      const how = await ended;
      if (how !== null) throw failure(how);
      return result;
    } finally {
      clearTimeout(silence);
      kill('was stopped');
    }
  }

  /** All below `path` in a commit, parents first, with paths that start there. */
  async list(commit: string, path: string): Promise<GitEntry[]> {
    const tree = `${commit}:${path}`;
    if ((await this.#run('cat-file', '-t', tree).catch(() => '')) !== 'tree')
      throw new DeploysyncError('git', `commit ${commit.slice(0, 12)} has no directory ${path}`);
    return this.#read(['ls-tree', '-r', '-t', '-l', '-z', tree], {}, async (reader) => {
      const entries: GitEntry[] = [];
      while ((await reader.peek(1)).length > 0) {
        const line = fromBytes(await reader.readUntil(0, 2 * LIMITS.pathBytes));
        const [, mode = '', object = '', size = '', name = ''] =
          /^(\d+) \w+ (\w+) +(\S+)\t(.*)$/s.exec(line) ?? [];
        if (entries.push({ mode, object, size: Number(size) || 0, path: name }) > LIMITS.itemsPerChange)
          throw new DeploysyncError('git', `the commit holds more than ${LIMITS.itemsPerChange} entries`);
      }
      return entries;
    });
  }

  /** Hands over the bytes of each blob in turn, from one process. */
  async blobs(
    entries: readonly GitEntry[],
    take: (entry: GitEntry, bytes: Bytes) => Promise<void>,
  ): Promise<void> {
    const input = entries.map(({ object }) => `${object}\n`).join('');
    await this.#read(['cat-file', '--batch'], { input }, async (reader) => {
      for (const entry of entries) {
        if ((await reader.readUntil(10, 200)).toString() !== `${entry.object} blob ${entry.size}`)
          throw new DeploysyncError('git', `bad object ${entry.object}`);
        await take(entry, reader.stream(entry.size));
        await reader.read(1);
      }
    });
  }

  describe(error: unknown): string {
    const lines = messageOf(error)
      .split(/[\r\n]+/)
      .filter((line) => line.trim() !== '' && !/\d% \(|^remote: (?:Enum|Total)/.test(line));
    const text = lines.join('; ').replace(/^.*spawn git ENOENT.*/, 'git is not installed');
    return withoutCredentials(text, this.url).slice(0, LIMITS.reasonChars);
  }
}
