import { setTimeout as sleep } from 'node:timers/promises';
import type { SiteList } from '../../src/http/site-routes.js';
import { DeploysyncError } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';
import type { SiteAction } from '../../src/sites/protocol.js';
import { mayWait } from './follow-rollout.js';
import { Client, type ClientOptions } from './client.js';
import { counted, formatBytes, printJson, printLine } from './output.js';
import { printSites } from './print-sites.js';

type Site = SiteList['sites'][number];

const POLL_MS = 100;
const PROGRESS_EVERY_MS = 1_000;
/** For the node that we ask to hear from its master, or for a new master to take the push up. */
const PATIENCE_MS = 5_000;

function show(list: SiteList, options: ClientOptions): void {
  if (options.json) return printJson(list);
  if (list.site === null) return printLine('This cluster has no site in its config.');
  printLine(
    list.sites.length > 0
      ? `This is the site ${list.site}.`
      : `This is the site ${list.site}; it knows of no other.`,
  );
  if (list.sites.length > 0) printSites(list.sites);
}

export async function showSites(name: string | undefined, options: ClientOptions): Promise<void> {
  const list = await (await Client.from(options)).json<SiteList>('GET', '/sites');
  const sites = list.sites.filter((site) => (name ?? site.name) === site.name);
  if (name !== undefined && sites.length === 0)
    throw new DeploysyncError(
      'not-found',
      `there is no site named ${JSON.stringify(name)}; see site.remotes`,
    );
  show({ ...list, sites }, options);
}

export async function manageSites(
  action: SiteAction,
  name: string | undefined,
  options: ClientOptions,
): Promise<void> {
  show(
    await (await Client.from(options)).json<SiteList>('POST', `/sites/${action}`, { json: { name } }),
    options,
  );
}

function progressOf({ name, push }: Site): string {
  if (!push || push.state === 'waiting') return `${name}: waiting`;
  const sent = `${counted(push.items, 'item')}, ${formatBytes(push.sentBytes)} sent`;
  return push.state === 'done'
    ? `${name}: done; ${sent}`
    : `${name}: ${sent} of at most ${formatBytes(push.bytes)}`;
}

function faultOf({ name, state, reason, held: [held] }: Site, done: boolean): string | undefined {
  if (done) return held && `${name} has not taken ${held.deployment}: ${held.reason}`;
  if (state === 'offline') return `${name} was taken offline; the push begins when it is online`;
  if (state === 'unreachable' || state === 'refused')
    return `cannot push to ${name} yet: ${reason ?? ''}; the push begins when it can`;
  return undefined;
}

export async function pushToSites(
  name: string | undefined,
  options: ClientOptions & { wait: boolean },
): Promise<void> {
  const client = await Client.from(options);
  const ordered = await client.json<SiteList>('POST', '/sites/push', { json: { name } });
  if (!options.wait || !(await mayWait(client))) return show(ordered, options);
  const startedMs = performance.now();
  const shown = new Map<string, { line: string; atMs: number }>();
  for (;;) {
    await sleep(POLL_MS);
    const nowMs = performance.now();
    const list = await client.json<SiteList>('GET', '/sites');
    const sites = list.sites.filter((site) => ordered.sites.some((each) => each.name === site.name));
    // An earlier push may still be on show.
    const isDone = ({ name: site, push }: Site) =>
      push?.state === 'done' && push.id >= (ordered.sites.find((each) => each.name === site)?.push?.id ?? 0);
    for (const site of options.json
      ? []
      : sites.filter((each) => isDone(each) || each.push?.state !== 'done')) {
      const [line, last] = [progressOf(site), shown.get(site.name)];
      if (line === last?.line || (!isDone(site) && nowMs - (last?.atMs ?? startedMs) < PROGRESS_EVERY_MS))
        continue;
      printLine(line);
      shown.set(site.name, { line, atMs: nowMs });
    }
    const patient = nowMs - startedMs < PATIENCE_MS;
    const faults = sites.map((site) => (isDone(site) || !patient ? faultOf(site, isDone(site)) : undefined));
    if (nowMs - startedMs > LIMITS.siteExchangeMs)
      throw new DeploysyncError('timeout', 'the push goes on; "deploysync site status" shows it');
    if (sites.length < ordered.sites.length || !sites.every((site, index) => isDone(site) || faults[index]))
      continue;
    if (options.json) printJson({ ...list, sites });
    if (faults.some(Boolean)) throw new DeploysyncError('failed', faults.filter(Boolean).join('; '));
    return;
  }
}
