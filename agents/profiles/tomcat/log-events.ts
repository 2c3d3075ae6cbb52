import { existsSync } from 'node:fs';
import { posix } from 'node:path';
import type { LogLine } from '../log-follower.js';
import { contextOf, unpackedName } from './names.js';
import { isSameDirectory } from './server-xml.js';

// Tomcat translates its messages, but not the class and method that it logs them from. So those decide, and the
// English words only in a format that leaves them out.

const SOURCE = /\borg\.apache\.catalina\.(?:startup|core)\.(\w+)[. ](\w+)(?: (.*))?$/;
const SEVERE = /(?:^|\s)(?:SEVERE|SCHWERWIEGEND|GRAVE|ALLVARLIG|重大|严重|嚴重|심각)[:\s]/;
const LEVEL = /^[^\s:]+: /;
const EXCEPTION = /^\s*(?:Caused by: )?((?:[\w$]+\.)+[\w$]*(?:Exception|Error)\b.*)/;
const QUOTED_CHARS = 300;

const ENGLISH: readonly (readonly [words: RegExp, source: string, severe?: true])[] = [
  [
    /Deploy(?:ing|ment of) (?:web application (?:archive|directory)|deployment descriptor) \[/,
    'HostConfig.deploy',
  ],
  [/Error deploying (?:web application|deployment descriptor)/, 'HostConfig.deploy', true],
  [/Reloading context \[/, 'HostConfig.reload'],
  [/Error during context \[.*\] restart/, 'HostConfig.reload', true],
  [/Reloading Context with name \[/, 'StandardContext.reload'],
  [/Exception starting Context with name \[/, 'StandardContext.reload', true],
  [/Context \[.*\] startup failed/, 'StandardContext.startInternal', true],
  [/Undeploying context \[/, 'HostConfig.undeploy'],
  [/Undeploying old version of context \[/, 'HostConfig.checkUndeploy'],
];

interface LogRecord {
  readonly source: string;
  readonly severe: boolean;
  readonly message: string;
}

/**
 * `restarting`: Tomcat has noticed a change, and says no more if the app had failed before and now starts.
 * `retired`: it has undeployed an old version of its own accord.
 */
export type Phase =
  'restarting' | 'deploying' | 'reloading' | 'started' | 'failed' | 'undeployed' | 'retired';

/** What one log file has said of the deployment. */
interface Story {
  phase?: Phase;
  failure?: string;
  /** The first error of this attempt, and the innermost exception of the first that has one. */
  error?: string;
  cause?: string;
  quoting?: boolean;
  /** In Java's own format, the source is on a line before the message. */
  heading?: string;
}

function recordOf(text: string, story: Story): LogRecord | undefined {
  const { heading } = story;
  story.heading = undefined;
  if (heading !== undefined)
    return {
      source: heading,
      severe: SEVERE.test(LEVEL.exec(text)?.[0] ?? ''),
      message: text.replace(LEVEL, ''),
    };
  const found = /^\s/.test(text) ? null : SOURCE.exec(text);
  if (found) {
    const [, type = '', method = '', message] = found;
    const source = `${type}.${method}`;
    if (message !== undefined) return { source, severe: SEVERE.test(text.slice(0, found.index)), message };
    story.heading = source;
    return undefined;
  }
  for (const [words, source, severe = false] of ENGLISH) {
    const at = text.search(words);
    if (at >= 0) return { source, severe, message: text.slice(at) };
  }
  return undefined;
}

/** Follows what Tomcat's log says of one deployment. */
export class DeploymentLog {
  readonly #stories = new Map<string, Story>();
  readonly #context: string;
  readonly #descriptor: string;
  #latest?: Story | undefined;
  /** Its last deployment was begun from the WAR or the directory alone. */
  lacksDescriptor = false;

  constructor(
    private readonly directory: string,
    private readonly name: string,
  ) {
    this.#context = `[${contextOf(name).name}]`;
    this.#descriptor = `/${unpackedName(name) ?? name}.xml]`;
  }

  /** Undefined if no file has spoken of it. */
  get phase(): Phase | undefined {
    return this.#latest?.phase;
  }

  /** In Tomcat's words. */
  get failure(): string {
    const stories = [...this.#stories.values()];
    const { failure, error, cause } = this.#latest ?? {};
    const elsewhere = stories.find((story) => story.phase === undefined && story.cause)?.cause;
    return [...new Set([failure, cause ?? elsewhere ?? error])].filter(Boolean).join(': ');
  }

  /** For when lines have been lost. */
  forget(): void {
    this.#stories.clear();
    this.#latest = undefined;
  }

  hear({ file, text }: LogLine): void {
    const story = this.#stories.get(file) ?? {};
    this.#stories.set(file, story);
    const exception = story.quoting ? EXCEPTION.exec(text)?.[1] : undefined;
    if (exception !== undefined) return void (story.cause = exception.slice(0, QUOTED_CHARS));
    const record = recordOf(text, story);
    if (!record) return;
    const phase = this.#phaseAfter(record, story.phase ?? this.#handedOver(record));
    const begins = phase !== story.phase && (phase === 'deploying' || phase === 'restarting');
    if (begins) Object.assign(story, { failure: undefined, error: undefined, cause: undefined });
    if (phase === 'deploying') this.lacksDescriptor = !record.message.includes(this.#descriptor);
    if (phase) [story.phase, this.#latest] = [phase, story];
    const message = record.message.slice(0, QUOTED_CHARS);
    if (record.severe) story.error ??= message;
    if (phase === 'failed') story.failure ??= message;
    story.quoting = record.severe && story.cause === undefined;
  }

  /** A new day's file goes on where the last one stopped. */
  #handedOver({ severe, message }: LogRecord): Phase | undefined {
    const { phase } = this;
    const endsReload = severe || message.includes('is completed');
    return phase === 'deploying' || (phase === 'reloading' && endsReload) ? phase : undefined;
  }

  /** A Tomcat in a container has another path for the directory, and one with several hosts has several directories. */
  #namesFile(message: string): boolean {
    if (message.includes(this.#descriptor)) return true;
    const end = message.indexOf(`/${this.name}]`);
    if (end < 0) return message.includes(`[${this.name}]`);
    const parent = posix.normalize(message.slice(message.lastIndexOf('[/', end) + 1, end + 1));
    return isSameDirectory(parent, this.directory) || !existsSync(parent);
  }

  /** Undefined if the record changes nothing. The end of an attempt counts only if its start was seen. */
  #phaseAfter({ source, severe, message }: LogRecord, phase: Phase | undefined): Phase | undefined {
    const isUnderWay = phase === 'deploying' || phase === 'reloading' || phase === 'restarting';
    if (source.startsWith('HostConfig.deploy')) {
      if (!this.#namesFile(message)) return undefined;
      // A name that is refused, and a WAR that a descriptor hides, get no attempt of their own.
      const isPassedOver = message.includes(`[${this.name}]`) || /external docBase means/.test(message);
      if (severe || isPassedOver) return isUnderWay || isPassedOver ? 'failed' : undefined;
      if (/\].*\[[\d\s.,'’\u00a0\u202f?]+\]/.test(message))
        return phase === 'deploying' ? 'started' : undefined;
      // The others are warnings, which name two things.
      return /\].*\[/.test(message) ? undefined : 'deploying';
    }
    if (!message.includes(this.#context)) return undefined;
    switch (source) {
      case 'StandardContext.startInternal':
        return severe && isUnderWay ? 'failed' : undefined;
      case 'HostConfig.reload':
        if (!severe) return 'restarting';
        return isUnderWay ? 'failed' : undefined;
      case 'StandardContext.reload':
        if (severe) return isUnderWay ? 'failed' : undefined;
        if (phase === 'reloading') return 'started';
        return phase === 'failed' || message.includes('is completed') ? undefined : 'reloading';
      case 'HostConfig.checkUndeploy':
        return 'retired';
      case 'HostConfig.undeploy':
        return phase === 'retired' ? undefined : 'undeployed';
      default:
        return undefined;
    }
  }
}
