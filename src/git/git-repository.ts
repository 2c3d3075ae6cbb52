import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { simpleGit } from 'simple-git';
import { ByteReader } from '../deploy/byte-reader.js';
import type { Bytes } from '../deploy/entries.js';
import { DeploysyncError, messageOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { fromBytes, parentOf } from '../repository/path.js';
import { startGroup } from '../base/process-group.js';
import {
  isLoginRefused,
  loginsFor,
  REMOTE,
  remoteEnvironment,
  withoutCredentials,
  type Login,
} from './credentials.js';
import { gitEnvironment, localPartOf, submoduleProtocols } from './git-environment.js';

export interface GitEntry {
  readonly mode: string;
  readonly object: string;
  readonly size: number;
  readonly path: string;
}

interface Running {
  readonly input?: string;
  readonly env?: NodeJS.ProcessEnv;
  readonly silenceMs?: number;
}

export const [SYMLINK, EXECUTABLE, SUBMODULE] = ['120000', '100755', '160000'];
const SILENCE_MS = 60_000;
const MOST_LISTING_BYTES = 1024 * 1024;
const SHA256_CHARS = 64;
const SUBMODULES = 'submodules';
const TARGET = 'refs/deploysync/target';
const ALL_REFS = ['refs/heads/*:refs/source/heads/*', 'refs/tags/*:refs/source/tags/*'];
const isCommitId = (ref: string) => /^(?:[0-9a-f]{40}|[0-9a-f]{64})$/i.test(ref);
export const mayBeCommit = (ref: string): boolean => /^[0-9a-f]{7,64}$/i.test(ref);
const commandIn = (args: string[]) => args.find((arg) => !/^-|=/.test(arg)) ?? '';

/** A bare copy of the remote, in the state directory. Nothing is ever checked out, so no hook or filter of its can run. */
export class GitRepository {
  readonly #environment: NodeJS.ProcessEnv;
  /** The last that the remote took. */
  #login?: Login;
  /** The hash function of the copy, once it is known. */
  #format?: string;

  constructor(
    private readonly directory: string,
    readonly url: string,
    private readonly signal: AbortSignal,
    restrictions: NodeJS.ProcessEnv = {},
  ) {
    this.#environment = { ...gitEnvironment(directory), ...restrictions };
  }

  async #run(...args: string[]): Promise<string> {
    const environment = localPartOf(this.#environment);
    const git = simpleGit({
      baseDir: this.directory,
      abort: this.signal,
      timeout: { block: LIMITS.gitMs },
      allowEnvironment: Object.keys(environment),
    });
    return (await git.env(environment).raw(args)).trim();
  }

  /** Rejects with the first refusal, since a later login is only a fallback. */
  async #withRemote<Result>(work: (env: NodeJS.ProcessEnv) => Promise<Result>): Promise<Result> {
    const logins = await loginsFor(this.url, () => this.#output(['config', '--list']));
    let refusal: unknown;
    for (const login of logins.sort((a, b) => Number(b === this.#login) - Number(a === this.#login))) {
      try {
        const result = await work({
          ...this.#environment,
          ...remoteEnvironment(this.url, login, this.#environment),
        });
        this.#login = login;
        return result;
      } catch (error) {
        if (!isLoginRefused(messageOf(error))) throw error;
        refusal ??= error;
      }
    }
    throw refusal;
  }

  /** Not through simple-git, whose timeout would end git and leave its helpers waiting on the remote. */
  #remote(command: string[], ...refs: string[]): Promise<string> {
    return this.#withRemote((env) =>
      this.#output([...command, '--', REMOTE, ...refs], { env, silenceMs: SILENCE_MS }),
    );
  }

  #output(args: string[], options: Running = {}): Promise<string> {
    return this.#read(args, options, async (reader) => {
      const start = await reader.peek(MOST_LISTING_BYTES);
      if (start.length >= MOST_LISTING_BYTES)
        throw new DeploysyncError(
          'git',
          `git ${commandIn(args)} lists more than ${MOST_LISTING_BYTES} bytes`,
        );
      return fromBytes(start);
    });
  }

  #fetch(...refspecs: string[]): Promise<string> {
    return this.#remote(
      [
        'fetch',
        '--progress',
        '--force',
        '--prune',
        '--no-tags',
        '--no-recurse-submodules',
        '--no-auto-gc',
        '--update-shallow',
      ],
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

  /** The id of whatever the remote lists first; '' if it is empty. */
  #anyId(): Promise<string> {
    return this.#withRemote((env) =>
      this.#read(['ls-remote', '--', REMOTE], { env, silenceMs: SILENCE_MS }, async (reader) => {
        const [id = ''] = fromBytes(await reader.peek(SHA256_CHARS + 1)).split('\t');
        await reader.skipRest();
        return id;
      }),
    );
  }

  /** '' if the remote has no such thing. */
  async #find(ref: string): Promise<string> {
    const held = () => (this.#exists ? this.#commitOf(ref) : '');
    const pinned = isCommitId(ref) ? await held() : '';
    if (pinned !== '') return pinned;
    const listed = await this.lookUp(ref);
    if (listed) {
      const { object, name } = listed;
      await this.#createFor(object);
      if (object !== (await this.#run('rev-parse', '--verify', '--quiet', TARGET)))
        await this.#fetch(`${name}:${TARGET}`);
      return this.#commitOf(TARGET);
    }
    if (!mayBeCommit(ref)) return '';
    // No server gives a commit by a short id, and some give none by its full one.
    if ((await held()) === '') {
      await this.#createFor(await this.#anyId());
      await this.#fetch(...ALL_REFS);
    }
    return this.#commitOf(ref);
  }

  get #exists(): boolean {
    return existsSync(join(this.directory, 'HEAD'));
  }

  /** A copy holds the ids of one hash function, so one that was made for another remote may have to go. */
  async #createFor(id: string): Promise<void> {
    const format = id.length === SHA256_CHARS ? 'sha256' : 'sha1';
    if (this.#exists && (this.#format ??= await this.#run('rev-parse', '--show-object-format')) === format)
      return;
    await rm(this.directory, { recursive: true, force: true });
    mkdirSync(this.directory, { recursive: true, mode: 0o700 });
    await this.#run('init', '--bare', '--quiet', `--object-format=${format}`);
    this.#format = format;
  }

  /** Fetches the commit that a submodule is pinned to. No branch may lead to it, and a server may give only what one does. */
  async obtain(commit: string): Promise<void> {
    await this.#createFor(commit);
    if ((await this.#run('rev-parse', '--verify', '--quiet', TARGET)) === commit) return;
    try {
      await this.#fetch(`${commit}:${TARGET}`);
    } catch (error) {
      if (!/unadvertised|not our ref|couldn't find remote ref/.test(messageOf(error)))
        throw new DeploysyncError(
          'git',
          `${messageOf(error)}\nlet the agent's user fetch it, or add it to \`ignore\``,
        );
      await this.#fetch(...ALL_REFS);
      if ((await this.#commitOf(commit)) === '')
        throw new DeploysyncError('git', `its remote has no commit ${commit}; push that commit there`);
      await this.#run('update-ref', TARGET, commit);
    }
  }

  /** The copy of a submodule's remote, which lies inside this one. */
  submodule(url: string): GitRepository {
    const name = createHash('sha256').update(url).digest('hex').slice(0, 32);
    return new GitRepository(
      join(this.directory, SUBMODULES, name),
      url,
      this.signal,
      submoduleProtocols(this.url),
    );
  }

  dropSubmodulesBut(used: Iterable<GitRepository>): void {
    const parent = join(this.directory, SUBMODULES);
    const kept = new Set(Array.from(used, ({ directory }) => directory));
    for (const name of existsSync(parent) ? readdirSync(parent) : [])
      if (!kept.has(join(parent, name))) rmSync(join(parent, name), { recursive: true, force: true });
  }

  /** The URL of each submodule as .gitmodules has it, by its path. */
  async submoduleUrls(commit: string): Promise<Map<string, string>> {
    const blob = await this.#run('rev-parse', '--verify', '--quiet', `${commit}:.gitmodules`);
    if (blob === '') return new Map();
    const listing = await this.#output(['config', '--no-includes', '--blob', blob, '--list', '-z']);
    const values = new Map(
      listing.split('\0').map((line) => [line.split('\n', 1)[0] ?? '', line.slice(line.indexOf('\n') + 1)]),
    );
    const urls = new Map<string, string>();
    for (const [key, path] of values) {
      const url = /^submodule\..*\.path$/.test(key) && values.get(key.replace(/path$/, 'url'));
      if (url) urls.set(path.replace(/\/$/, ''), url);
    }
    return urls;
  }

  /** Has git-lfs download the files of these pointers. It fetches by commit, so it is given one that holds only them. */
  async fetchLfs(pointers: readonly string[]): Promise<void> {
    await this.#output(['lfs', 'version']).catch(() => {
      throw new DeploysyncError('git', 'git-lfs is not installed; install it on every node');
    });
    const input = pointers.map((object) => `100644 blob ${object}\t${object}\n`).join('');
    const tree = (await this.#output(['mktree'], { input })).trim();
    const author = ['-c', 'user.name=deploysync', '-c', 'user.email=deploysync@localhost'];
    const commit = await this.#output([...author, 'commit-tree', '--no-gpg-sign', '-m', 'pointers', tree]);
    const settings = ['storage=lfs', 'fetchinclude=', 'fetchexclude=', 'fetchrecentalways=false'];
    await this.#withRemote((env) =>
      this.#read(
        [...settings.flatMap((setting) => ['-c', `lfs.${setting}`]), 'lfs', 'fetch', REMOTE, commit.trim()],
        { env },
        (reader) => reader.skipRest(),
      ),
    );
  }

  /** Where `fetchLfs` has put a file. */
  lfsFile(hash: string): string {
    return join(this.directory, 'lfs/objects', hash.slice(0, 2), hash.slice(2, 4), hash);
  }

  dropLfsFiles(): Promise<void> {
    return rm(join(this.directory, 'lfs'), { recursive: true, force: true });
  }

  /** The commit that a branch, tag or commit id stands for now. */
  async resolve(ref: string): Promise<{ commit: string; subject: string }> {
    const commit = await this.#find(ref);
    if (commit === '') throw new DeploysyncError('git', `the remote has no branch, tag or commit ${ref}`);
    return {
      commit,
      subject: await this.#run(
        'log',
        '-1',
        '--no-show-signature',
        '--encoding=UTF-8',
        '--format=%s',
        commit,
        '--',
      ),
    };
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
    { input = '', env = this.#environment, silenceMs }: Running,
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
    const failure = (how: string) =>
      new DeploysyncError('git', `${complaint}\ngit ${commandIn(args)} ${how}`);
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

  /** The submodule that `path` is, or lies in. */
  async submoduleAt(commit: string, path: string): Promise<{ path: string; object: string } | undefined> {
    for (let above = path; above !== ''; above = parentOf(above)) {
      const line = await this.#output(['--literal-pathspecs', 'ls-tree', '-z', commit, '--', above]);
      const [mode, , object = ''] = line.split(/\s/);
      if (line !== '') return mode === SUBMODULE ? { path: above, object } : undefined;
    }
    return undefined;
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
