import { attempt } from '../java-processes.js';

/** What a line of Jetty's log says of its deployer. Jetty 9 and 12 word it alike, but print a context differently. */
export type JettyEvent =
  | { readonly type: 'boot' }
  | {
      readonly type: 'redeploying' | 'started' | 'failed' | 'stopped';
      /** The last name of its WAR or directory. The environments ee8 and ee9 do not name a WAR. */
      readonly source: string | undefined;
      readonly contextPath: string | undefined;
      /** The directory that it serves from. */
      readonly root: string | undefined;
      /** Its virtual hosts, or ''. */
      readonly hosts: string;
      /** Names the context, if this may be the "Started" that ee10 and later log before they start the servlets. */
      readonly early?: { readonly context: string; readonly isSure: boolean };
    }
  /** It could make no context of these entries. Jetty 9 does not say which descriptor it was. */
  | { readonly type: 'rejected'; readonly names: readonly string[] | null }
  /** Jetty 9 drops every other change to a descriptor that it has once rejected. */
  | { readonly type: 'dropped'; readonly name: string };

const TYPES = { Redeploy: 'redeploying', Started: 'started', Stopped: 'stopped' } as const;
const CONTEXT = /\b(Redeploy|Started|Stopped|Failed startup of context) ([\w.$]+@[0-9a-f]+)\{(.*)\}\s*$/;
const STARTS_TWICE = /\boeje[1-9]\d[sw]\./;

const decoded = (path: string): string => attempt(() => decodeURIComponent(path)) ?? path;
const lastNameOf = (path: string) => path.replace(/\/$/, '').split('/').at(-1) ?? '';

function pathOf(address: string): string {
  const path = /^(?:jar:)?file:(?:\/\/)?(.*?)(?:!\/)?$/s.exec(address)?.[1];
  return path === undefined ? address : decoded(path);
}

export function eventOf(line: string): JettyEvent | undefined {
  if (/\bDeployment monitor(?:ing of)? \[/.test(line)) return { type: 'boot' };
  if (line.includes('Unable to reach node goal: started')) return { type: 'rejected', names: null };
  const entries = /perform action (?:RE)?DEPLOY on .*?paths=\[(.*?\|[A-Z]+)\]/.exec(line)?.[1];
  if (entries !== undefined)
    return {
      type: 'rejected',
      names: entries
        .split(/\|[A-Z]+(?:, |$)/)
        .slice(0, -1)
        .map(lastNameOf),
    };
  const dropped = /ScanningAppProvider\S* failed on '(.*?)'?$/.exec(line)?.[1];
  if (dropped !== undefined) return { type: 'dropped', name: lastNameOf(dropped) };

  const [whole = '', verb = '', context = '', body = ''] = CONTEXT.exec(line) ?? [];
  const state = /(?:,|,a=)(AVAILABLE|UNAVAILABLE|STOPPED|STARTING|SHUTDOWN|false(?=\}))\b/.exec(body);
  if (!state) return undefined;
  const type = verb in TYPES ? TYPES[verb as keyof typeof TYPES] : 'failed';
  const [, contextPath, base = ''] =
    /(?:^|,)(\/[^,]*),(?:b=)?((?:jar:)?file:.*|null|[^,]*)$/s.exec(body.slice(0, state.index)) ?? [];
  const root = base.includes('file:') ? pathOf(base) : undefined;
  const war = /\}\{((?:jar:|file:|\/).*)$/s.exec(body.slice(state.index))?.[1];
  const source = war === undefined ? root?.replace(/.*\/jetty-[^/]*\/webapp\/$/s, '') : pathOf(war);
  const [, listed, first] =
    /^(?:,vh=\[(.*?)\]|,(?!h=)([^,}]*))/.exec(body.slice(state.index + state[0].length)) ?? [];
  // A log's layout may leave the logger out.
  const logger = /\b(?:Servlet)?ContextHandler\b/.exec(line.slice(0, -whole.length))?.[0];
  const isEarly = type === 'started' && STARTS_TWICE.test(whole) && logger !== 'ServletContextHandler';
  return {
    type: type === 'started' && state[1] !== 'AVAILABLE' ? 'failed' : type,
    source: source ? lastNameOf(source) : undefined,
    contextPath: contextPath && decoded(contextPath),
    root,
    hosts: listed ?? first ?? '',
    ...(isEarly && { early: { context, isSure: logger !== undefined } }),
  };
}

/** The exception that a line of a stack trace names. */
export const exceptionIn = (line: string): string | undefined =>
  /\b(?:[a-z]\w*\.)+[A-Z][\w$]*(?:Exception|Error)\b.*/.exec(line)?.[0];
