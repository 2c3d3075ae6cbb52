import { spawn } from 'node:child_process';
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { simpleGit } from 'simple-git';
import { ByteReader } from '../deploy/byte-reader.js';
import type { Bytes } from '../deploy/entries.js';
import { DeploysyncError, messageOf } from '../repository/errors.js';
import { LIMITS } from '../repository/limits.js';
import { fromBytes } from '../repository/path.js';

export interface GitEntry {
  readonly mode: string;
  readonly object: string;
  readonly size: number;
  readonly path: string;
}

const SILENCE_MS = 60_000;
const TARGET = 'refs/deploysync/target';
const isCommitId = (ref: string) => /^(?:[0-9a-f]{40}|[0-9a-f]{64})$/i.test(ref);
/** What would point git at another repository, should the agent be started from a git hook. */
const FOREIGN =
  /^(?:DEPLOYSYNC_|GIT_(?:DIR|WORK_TREE|INDEX_FILE|OBJECT_DIRECTORY|NAMESPACE|COMMON_DIR|TRACE))/;

/** Takes a URL's user, password and query out of a text, in any form that git may print them in. */
export function withoutCredentials(text: string, url: string): string {
  const [, userinfo = '', query = ''] = /^[a-z][\w+.-]*:\/\/(?:(.*)@)?[^?]*(?:\?(.*))?$/is.exec(url) ?? [];
  const parts = [
    userinfo,
    query,
    ...userinfo.split(/[:/@]/),
    ...query.split('&').map((pair) => pair.split('=')[1] ?? ''),
  ];
  const decoded = parts.map((part) => new URLSearchParams(`text=${part}`).get('text') ?? '');
  return [...parts, ...decoded]
    .filter((secret) => secret.length > 3)
    .sort((a, b) => b.length - a.length)
    .reduce((safe, secret) => safe.replaceAll(secret, '***'), text.replace(/(:\/\/)[^\s/]*@/g, '$1'));
}

/** A bare copy of the remote, in the state directory. Nothing is ever checked out, so no hook or filter of its can run. */
export class GitRepository {
  readonly #environment: NodeJS.ProcessEnv;

  constructor(
    private readonly directory: string,
    private readonly url: string,
    private readonly signal: AbortSignal,
  ) {
    const inherited = Object.entries(process.env).filter(([name]) => !FOREIGN.test(name));
    const index = Number(process.env.GIT_CONFIG_COUNT ?? 0);
    this.#environment = {
      ...Object.fromEntries(inherited),
      GIT_DIR: directory,
      GIT_TERMINAL_PROMPT: '0',
      GIT_ALLOW_PROTOCOL: 'file:git:http:https:ssh',
      LC_ALL: 'C',
      // The URL is no argument and is in no file: it cannot pass for an option, and `ps` does not show it.
      GIT_CONFIG_COUNT: String(index + 1),
      [`GIT_CONFIG_KEY_${index}`]: 'remote.source.url',
      [`GIT_CONFIG_VALUE_${index}`]: url,
    };
  }

  async #run(...args: string[]): Promise<string> {
    const limit = new AbortController();
    const abort = () => limit.abort();
    const timer = setTimeout(abort, LIMITS.gitMs).unref();
    this.signal.addEventListener('abort', abort);
    try {
      const git = simpleGit({
        baseDir: this.directory,
        abort: limit.signal,
        timeout: { block: SILENCE_MS },
        allowEnvironment: Object.keys(this.#environment),
        unsafe: { allowUnsafeConfigEnvCount: true },
      });
      return (await git.env(this.#environment).raw(args)).trim();
    } finally {
      clearTimeout(timer);
      this.signal.removeEventListener('abort', abort);
    }
  }

  #fetch(...refspecs: string[]): Promise<string> {
    return this.#run(
      'fetch',
      '--progress',
      '--force',
      '--no-tags',
      '--no-recurse-submodules',
      '--no-auto-gc',
      '--',
      'source',
      ...refspecs,
    );
  }

  #commitOf(name: string): Promise<string> {
    return this.#run('rev-parse', '--verify', '--quiet', '--end-of-options', `${name}^{commit}`);
  }

  /** The commit that a branch, tag or commit id stands for now. */
  async resolve(ref: string): Promise<{ commit: string; subject: string }> {
    if (!existsSync(join(this.directory, 'HEAD'))) {
      mkdirSync(this.directory, { recursive: true, mode: 0o700 });
      await this.#run('init', '--bare', '--quiet');
    }
    let commit = isCommitId(ref) ? await this.#commitOf(ref) : '';
    try {
      if (commit === '') {
        await this.#fetch(`${ref}:${TARGET}`);
        commit = await this.#commitOf(TARGET);
      }
    } catch (error) {
      // No server gives a commit by a short id, and some give none by its full one.
      if (!/^[0-9a-f]{7,64}$/i.test(ref)) throw error;
      await this.#fetch('refs/heads/*:refs/heads/*', 'refs/tags/*:refs/tags/*');
      commit = await this.#commitOf(ref);
    }
    if (commit === '') throw new DeploysyncError('git', `the remote has no commit ${ref}`);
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
    input: string,
    read: (reader: ByteReader) => Promise<Result>,
  ): Promise<Result> {
    const child = spawn('git', args, { env: this.#environment, signal: this.signal, timeout: LIMITS.gitMs });
    let complaint = '';
    child.stderr.on(
      'data',
      (chunk: Buffer) => (complaint = (complaint + chunk.toString()).slice(-LIMITS.reasonChars)),
    );
    child.stdin.on('error', () => undefined).end(input);
    const ended = new Promise<unknown>((resolve) => child.on('error', resolve).on('close', resolve));
    const failure = () => new DeploysyncError('git', complaint || `git ${args[0] ?? ''} ended early`);
    try {
      const result = await read(new ByteReader(child.stdout, failure));
      if ((await ended) !== 0) throw failure();
      return result;
    } finally {
      child.kill();
    }
  }

  /** All below `path` in a commit, parents first, with paths that start there. */
  async list(commit: string, path: string): Promise<GitEntry[]> {
    const tree = `${commit}:${path}`;
    if ((await this.#run('cat-file', '-t', tree).catch(() => '')) !== 'tree')
      throw new DeploysyncError('git', `commit ${commit.slice(0, 12)} has no directory ${path}`);
    return this.#read(['ls-tree', '-r', '-t', '-l', '-z', tree], '', async (reader) => {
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
    await this.#read(['cat-file', '--batch'], input, async (reader) => {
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
