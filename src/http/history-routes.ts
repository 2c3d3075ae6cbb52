import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { RequestHandler, Response, Router } from 'express';
import { z } from 'zod';
import { forEachPaced, type Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import { count } from '../cluster/schemas.js';
import { checkName } from '../deploy/entries.js';
import { exportHeader, tarOf } from '../deploy/export.js';
import type { Past } from '../deploy/past.js';
import { reportOn, type ReportParts } from '../release/report.js';
import type { Change, Outline } from '../repository/index/history.js';
import type { Revision } from '../repository/index/revision.js';
import { isLive, sameContent, typeOf, type Item } from '../repository/item.js';
import { LIMITS } from '../base/limits.js';
import { deploymentOf } from '../repository/path.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Leases } from '../repository/store/leases.js';
import { sequenceOf } from '../repository/version.js';
import { report } from './answer.js';
import { api } from './api.js';
import {
  changeEntry,
  deploymentEntry,
  revisionEntry,
  type ChangeEntry,
  type DeploymentEntry,
  type RevisionEntry,
} from './history-schemas.js';
import { HttpError } from './http-error.js';
import { yesOrNo } from './input.js';
import { nextCursor, pageOf, pageOfList, pageQuery } from './paging.js';
import { iso } from './shapes.js';

export interface HistoryRouteParts extends ReportParts {
  readonly past: Past;
  readonly store: ContentStore;
  readonly content: Content;
  readonly leases: Leases;
  readonly clock: Clock;
}

function describeRevision(
  revision: Revision,
  { replica: { history }, releases }: ReportParts,
): RevisionEntry {
  const { id, number, time, origin, message, parents, cause, minor, deployments, git } = revision;
  const reason = history.undoing(id)?.undoes?.reason ?? null;
  const commit = cause === 'git' ? (git?.commit ?? null) : null;
  return {
    id,
    number,
    time: iso(time),
    origin,
    message,
    parents,
    cause,
    minor: minor ?? null,
    deployments,
    commit,
    state: releases.fateOf(id),
    evidence: releases.evidenceOf(revision),
    reason,
  };
}

function describeChange({ path, before, after }: Change): ChangeEntry {
  const side = (item: Item | null): ChangeEntry['after'] =>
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

async function listDeployments({ replica, clock }: HistoryRouteParts): Promise<DeploymentEntry[]> {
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

const revisionName = z.string().describe("A revision's number or id");
const ABOUT_REVISION = {
  method: 'get',
  errors: {
    404: 'No such revision, or it is forgotten',
    409: 'Two revisions have that number, or some content is on no node within reach',
    503: 'The node that has this part of the history did not answer',
  },
} as const;
const revisionInPath = z.object({ revision: revisionName });

/** The routes that read the content and its past. */
export function historyRoutes(parts: HistoryRouteParts, withToken: RequestHandler): Router {
  const { replica, past, leases } = parts;

  /** A revision that changed too many to name is asked for its paths. */
  const changes = ({ id, deployments }: Outline, name: string) =>
    deployments?.includes(name) ??
    replica.history.changesOf(id)?.some(({ path }) => deploymentOf(path) === name) ??
    true;

  const sendTar = (response: Response, items: () => Promise<readonly Item[]>, header?: Buffer) =>
    leases.during(async () => {
      const blocks = await tarOf(await items(), parts, header);
      response
        .type('application/x-tar')
        .set('Content-Disposition', 'attachment')
        .setTimeout(LIMITS.requestMs);
      await pipeline(Readable.from(blocks, { objectMode: false }), response);
    });

  return api(withToken)
    .add(
      {
        id: 'listDeployments',
        method: 'get',
        path: '/deployments',
        summary: 'The deployments, last changed first',
        query: pageQuery,
        responses: { 200: z.object({ deployments: z.array(deploymentEntry), next: nextCursor }) },
      },
      async ({ query }) => {
        const { entries, next } = pageOfList(query, await listDeployments(parts));
        return { deployments: entries, next };
      },
    )
    .add(
      {
        id: 'listRevisions',
        method: 'get',
        path: '/revisions',
        summary: 'The history, newest first',
        query: pageQuery.extend({
          deployment: z.string().transform(checkName).optional().describe('Only those that changed it'),
          minor: yesOrNo.default(true).describe('False: only releases, and no data or bookkeeping'),
        }),
        responses: { 200: z.object({ revisions: z.array(revisionEntry), next: nextCursor }) },
      },
      ({ query }) => {
        const { entries, next } = pageOf(
          query,
          function* (cursor) {
            for (const outline of replica.history.outlinesFrom(cursor)) {
              if (outline.minor && !query.minor) continue;
              if (query.deployment !== undefined && !changes(outline, query.deployment)) continue;
              const revision = replica.history.get(outline.id);
              if (revision) yield describeRevision(revision, parts);
            }
          },
          ({ id }) => id,
        );
        return { revisions: entries, next };
      },
    )
    .add(
      {
        ...ABOUT_REVISION,
        id: 'getRollout',
        path: '/revisions/:revision/rollout',
        summary: 'How a revision stands on every node',
        params: revisionInPath,
        query: z.object({
          all: yesOrNo.default(false).describe('Ask about every deployment, not only those that it changed'),
          deployment: z
            .union([z.string(), z.array(z.string())])
            .optional()
            .describe('Ask about these instead'),
        }),
        responses: { 200: report },
      },
      ({ params, query: { all, deployment } }) => {
        const named = deployment === undefined ? undefined : [deployment].flat().map(checkName);
        return reportOn(parts, past.find(params.revision), all ? null : named);
      },
    )
    .add(
      {
        ...ABOUT_REVISION,
        id: 'listChanges',
        path: '/revisions/:revision/diff',
        summary: 'What a revision changed, in path order',
        params: revisionInPath,
        query: pageQuery.extend({
          from: revisionName.optional().describe('The revision to compare with, if not its parent'),
          deployment: z.string().transform(checkName).optional().describe('Only the changes in it'),
          minor: yesOrNo.default(true).describe('False: leave shared paths and bookkeeping out'),
        }),
        responses: {
          200: z.object({
            from: count.nullable(),
            to: count,
            changes: z.array(changeEntry),
            next: nextCursor,
          }),
        },
      },
      async ({ params, query }) => {
        const to = past.find(params.revision);
        const from = query.from === undefined ? (to.parents[0] ?? null) : past.find(query.from).id;
        const { entries, next } = pageOfList(query, await past.changesBetween(from, to.id, query));
        return {
          from: from === null ? null : sequenceOf(from),
          to: to.number,
          changes: entries.map(describeChange),
          next,
        };
      },
    )
    .add(
      {
        ...ABOUT_REVISION,
        id: 'downloadReplaced',
        path: '/revisions/:revision/replaced',
        summary: 'Download what a revision overwrote or removed',
        token: true,
        params: revisionInPath,
        responses: { 200: { media: 'application/x-tar' } },
      },
      async ({ params, response }) => {
        const {
          id,
          parents: [parent],
        } = past.find(params.revision);
        // A merge replaced different things on each side, and this node's own step has its side's.
        const changes =
          replica.history.changesOf(id) ??
          (parent === undefined ? [] : await past.changesBetween(parent, id));
        const items = changes.flatMap(({ before, after }) =>
          isLive(before) && !sameContent(before, after) ? [before] : [],
        );
        await sendTar(response, () => Promise.resolve(items));
      },
    )
    .add(
      {
        ...ABOUT_REVISION,
        id: 'exportContent',
        path: '/export',
        summary: 'Download all content',
        token: true,
        query: z.strictObject({
          revision: revisionName.optional().describe('By default the last healthy one'),
        }),
        responses: {
          200: {
            media: 'application/x-tar',
            headers: { 'Deploysync-Revision': 'The number of the revision' },
          },
        },
      },
      async ({ query, response }) => {
        const revision = query.revision === undefined ? past.lastHealthy : past.find(query.revision);
        if (!revision) throw new HttpError(404, 'not-found', 'the cluster has no content yet');
        response.set('Deploysync-Revision', String(revision.number));
        await sendTar(
          response,
          () => past.itemsAt(revision.id, query.revision === undefined),
          exportHeader(revision),
        );
      },
    );
}
