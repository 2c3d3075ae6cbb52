import { randomBytes } from 'node:crypto';
import type { RequestHandler, Router } from 'express';
import { z } from 'zod';
import { count, occasion } from '../cluster/schemas.js';
import { acknowledge, close, openAt, orderToUse, type ResolveParts } from '../conflicts/resolve.js';
import type { DeployService } from '../deploy/deploy-service.js';
import type { Conflict } from '../repository/index/conflict-log.js';
import { deploymentOf } from '../repository/path.js';
import { ANSWERS_WITH_REPORT, awaitAnswer, sendAnswer, writeOptions, type AnswerParts } from './answer.js';
import { api, type Sent } from './api.js';
import { HttpError } from './http-error.js';
import { yesOrNo } from './input.js';
import { nextCursor, pageOfList, pageQuery } from './paging.js';
import { iso, isoTime } from './shapes.js';

export interface ConflictRouteParts extends AnswerParts, ResolveParts {
  readonly deploys: DeployService;
}

const state = z.enum(['open', 'settled', 'resolved']);

const conflict = z
  .object({
    id: z.string(),
    path: z.string().describe('The first path on which the versions conflict'),
    deployment: z.string(),
    time: isoTime,
    occasion,
    policy: z.string(),
    state: state.describe(
      '`open`: it awaits an operator. `settled`: by the policy. `resolved`: by an operator',
    ),
    outcome: z.enum(['chosen', 'merged', 'removed']),
    versions: z
      .array(
        z.object({
          node: z.string(),
          won: z.boolean(),
          type: z.enum(['file', 'directory', 'symlink', 'removed']),
          time: isoTime,
          size: count.optional(),
          hash: z.string().optional(),
        }),
      )
      .describe("The deciding side's first"),
    lost: z
      .object({
        path: z.string().describe('The first of them'),
        files: count,
        nodes: z.array(z.string()).describe('Where they are kept'),
        acknowledged: z.boolean(),
      })
      .optional()
      .describe('The files that it took off the servers'),
  })
  .meta({ id: 'Conflict' });
export type ConflictEntry = Sent<typeof conflict>;

function entryOf({ id, path, time, occasion, policy, state, outcome, versions, lost, closedAt }: Conflict) {
  return {
    id,
    path,
    deployment: deploymentOf(path),
    time: iso(time),
    occasion,
    policy,
    state,
    outcome,
    versions: versions.map((version) => ({ ...version, time: iso(version.time) })),
    lost: lost && { ...lost, nodes: [...lost.nodes], acknowledged: closedAt !== undefined },
  };
}

export function conflictRoutes(parts: ConflictRouteParts, withToken: RequestHandler): Router {
  const { conflicts, openConflicts, deploys, replica } = parts;
  return api(withToken)
    .add(
      {
        id: 'listConflicts',
        method: 'get',
        path: '/conflicts',
        summary: 'Concurrent changes, and how each pair was settled',
        query: pageQuery.extend({
          state: state.optional(),
          unacknowledged: yesOrNo
            .default(false)
            .describe('Only those that took files off the servers, and are still a problem'),
        }),
        responses: { 200: z.object({ conflicts: z.array(conflict), next: nextCursor }) },
      },
      ({ query }) => {
        const among = query.unacknowledged ? conflicts.unacknowledged : conflicts.all;
        const { entries, next } = pageOfList(
          query,
          among.filter((each) => (query.state ?? each.state) === each.state),
        );
        return { conflicts: entries.map(entryOf), next };
      },
    )
    .add(
      {
        id: 'acknowledgeConflicts',
        method: 'post',
        path: '/conflicts/ack',
        summary: 'End the problem of conflicts that took files off the servers',
        description: 'It changes no content, and an open conflict stays open.',
        body: z.object({ path: z.string().optional().describe('Only those at or below it') }),
        bodyInQuery: true,
        responses: { 200: z.object({ acknowledged: z.array(conflict) }) },
        errors: { 404: 'No such conflict on that path' },
      },
      async ({ body: { path } }) => ({
        acknowledged: (await openConflicts.amend(() => acknowledge(parts, path))).map(entryOf),
      }),
    )
    .add(
      {
        id: 'resolveConflict',
        method: 'post',
        path: '/conflicts/resolve',
        summary: 'Close the open conflicts on a path',
        description:
          'It answers when the rollout has ended. If the chosen version is rolled back, they stay open.',
        body: writeOptions.omit({ wait: true }).extend({
          path: z.string(),
          use: z.string().optional().describe('The node whose version is to be live'),
          keepLive: yesOrNo.default(false).describe('In place of `use`: change nothing'),
        }),
        bodyInQuery: true,
        ...ANSWERS_WITH_REPORT,
        errors: {
          ...ANSWERS_WITH_REPORT.errors,
          404: 'No such open conflict, or no version of that node in it',
        },
      },
      async ({ body: { path, use, keepLive, message, check, ignoreFreeze }, response }) => {
        if (keepLive === (use !== undefined))
          throw new HttpError(400, 'bad-request', 'give either use or keepLive');
        const open = await openConflicts.amend(() => openAt(parts, path, keepLive));
        const chosen = use === undefined ? undefined : await orderToUse(parts, open, use);
        const { head } = replica;
        const receipt = chosen
          ? await deploys.place(
              {
                ...chosen.order,
                id: randomBytes(12).toString('hex'),
                message: message || undefined,
                checked: check,
                ignoreFreeze,
              },
              chosen.items,
            )
          : { revision: head && { id: head.id, number: head.number, message: head.message }, changed: false };
        const answer = await awaitAnswer(parts, response, receipt, {
          wait: true,
          deployments: chosen?.order.deployments ?? [],
        });
        if (keepLive || answer.state === 'healthy' || answer.state === 'incomplete')
          await openConflicts.amend(() => close(parts, open, use));
        sendAnswer(response, answer, true);
      },
    );
}
