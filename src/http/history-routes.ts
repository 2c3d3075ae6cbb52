import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { Router, type Request, type RequestHandler, type Response } from 'express';
import { z } from 'zod';
import { forEachPaced, type Clock } from '../cluster/clock.js';
import type { Content } from '../cluster/content.js';
import { checkName } from '../deploy/entries.js';
import { exportHeader, tarOf } from '../deploy/export.js';
import type { Past } from '../deploy/past.js';
import { reportOn, type ReportParts } from '../deploy/report.js';
import type { Change } from '../repository/index/history.js';
import type { Replica } from '../repository/index/replica.js';
import type { Revision } from '../repository/index/revision.js';
import { isLive, sameContent, type Item } from '../repository/item.js';
import { LIMITS } from '../repository/limits.js';
import { deploymentOf } from '../repository/path.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Leases } from '../repository/store/leases.js';
import { sequenceOf } from '../repository/version.js';
import { HttpError } from './http-error.js';
import { checked, yesOrNo } from './input.js';
import { pageOf, pageOfList, pageQuery } from './page.js';

export interface HistoryRouteParts extends ReportParts {
  readonly past: Past;
  readonly store: ContentStore;
  readonly content: Content;
  readonly leases: Leases;
  readonly clock: Clock;
}

const iso = (ms: number) => new Date(ms).toISOString();
const typeOf = ({ directory, linkTarget }: Item) =>
  directory ? 'directory' : linkTarget === undefined ? 'file' : 'symlink';

function describeRevision(revision: Revision, { history, trial }: Replica) {
  const { id, number, time, origin, message, parents, cause, deployments, git } = revision;
  const reason = history.undoing(id)?.undoes?.reason ?? null;
  const passed = trial.rollout?.revision === id ? 'rolling-out' : 'healthy';
  const commit = cause === 'git' ? (git?.commit ?? null) : null;
  return {
    id,
    number,
    time: iso(time),
    origin,
    message,
    parents,
    cause,
    deployments,
    commit,
    state: reason === null ? passed : 'rolled-back',
    reason,
  };
}
export type RevisionEntry = ReturnType<typeof describeRevision>;

function describeChange({ path, before, after }: Change) {
  const side = (item: Item | null) =>
    item && {
      type: typeOf(item),
      size: item.size,
      hash: item.hash,
      mode: item.mode,
      linkTarget: item.linkTarget,
    };
  const kept = before ? 'changed' : 'added';
  return { path, change: after ? kept : 'removed', before: side(before), after: side(after) };
}
export type ChangeEntry = ReturnType<typeof describeChange>;

async function listDeployments({ replica, clock }: HistoryRouteParts) {
  const expiries = new Map(replica.head?.expiries.map(({ deployment, at }) => [deployment, iso(at)]));
  const found = new Map<string, { root?: Item; latest: Item; files: number; bytes: number }>();
  await forEachPaced(clock, replica.all(), (item) => {
    const name = deploymentOf(item.relativePath);
    const sum = found.get(name) ?? { latest: item, files: 0, bytes: 0 };
    found.set(name, sum);
    if (item.timestamp > sum.latest.timestamp) sum.latest = item;
    if (!isLive(item)) return;
    if (item.relativePath === name) sum.root = item;
    sum.files += Number(!item.directory);
    sum.bytes += item.size ?? 0;
  });
  return [...found]
    .sort(([, a], [, b]) => b.latest.timestamp - a.latest.timestamp)
    .flatMap(([name, { root, latest, files, bytes }]) =>
      root
        ? {
            name,
            type: typeOf(root),
            files,
            bytes,
            time: iso(latest.timestamp),
            origin: latest.originatingNode,
            expires: expiries.get(name) ?? null,
          }
        : [],
    );
}
export type DeploymentEntry = Awaited<ReturnType<typeof listDeployments>>[number];

/** The routes that read the content and its past. */
export function historyRoutes(parts: HistoryRouteParts, withToken: RequestHandler): Router {
  const { replica, past, leases } = parts;
  const revisionIn = ({ params }: Request) => past.find(String(params.revision));
  const optionalName = z.string().optional();

  const sendTar = (response: Response, items: () => Promise<readonly Item[]>, header?: Buffer) =>
    leases.during(async () => {
      const blocks = await tarOf(await items(), parts, header);
      response
        .type('application/x-tar')
        .set('Content-Disposition', 'attachment')
        .setTimeout(LIMITS.requestMs);
      await pipeline(Readable.from(blocks, { objectMode: false }), response);
    });

  return Router()
    .get('/deployments', async (request, response) => {
      const { entries, next } = pageOfList(checked(pageQuery, request.query), await listDeployments(parts));
      response.json({ deployments: entries, next });
    })
    .get('/revisions', (request, response) => {
      const { entries, next } = pageOf(
        checked(pageQuery, request.query),
        (cursor) => replica.history.newestFirst(cursor),
        ({ id }) => id,
      );
      response.json({ revisions: entries.map((revision) => describeRevision(revision, replica)), next });
    })
    .get('/revisions/:revision/rollout', async (request, response) => {
      const { all, deployment } = checked(
        z.object({
          all: yesOrNo.default(false),
          deployment: z.union([z.string(), z.array(z.string())]).optional(),
        }),
        request.query,
      );
      const named = deployment === undefined ? undefined : [deployment].flat().map(checkName);
      response.json(await reportOn(parts, revisionIn(request), all ? null : named));
    })
    .get('/revisions/:revision/diff', async (request, response) => {
      const to = revisionIn(request);
      const given = checked(z.object({ from: optionalName }), request.query).from;
      const from = given === undefined ? (to.parents[0] ?? null) : past.find(given).id;
      const { entries, next } = pageOfList(
        checked(pageQuery, request.query),
        await past.changesBetween(from, to.id),
      );
      response.json({
        from: from && sequenceOf(from),
        to: to.number,
        changes: entries.map(describeChange),
        next,
      });
    })
    .get('/revisions/:revision/replaced', withToken, async (request, response) => {
      const { id, parents } = revisionIn(request);
      // A merge replaced different things on each side, and this node's own step has its side's.
      const changes = replica.history.changesOf(id) ?? (await past.changesBetween(parents[0] ?? null, id));
      const items = changes.flatMap(({ before, after }) =>
        isLive(before) && !sameContent(before, after) ? [before] : [],
      );
      await sendTar(response, () => Promise.resolve(items));
    })
    .get('/export', withToken, async (request, response) => {
      const given = checked(z.strictObject({ revision: optionalName }), request.query).revision;
      const revision = given === undefined ? past.lastHealthy : past.find(given);
      if (!revision) throw new HttpError(404, 'not-found', 'the cluster has no content yet');
      response.set('Deploysync-Revision', String(revision.number));
      await sendTar(response, () => past.itemsAt(revision.id), exportHeader(revision));
    });
}
