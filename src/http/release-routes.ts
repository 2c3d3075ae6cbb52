import type { RequestHandler, Response, Router } from 'express';
import { z } from 'zod';
import { LIMITS } from '../base/limits.js';
import { nodeName } from '../cluster/schemas.js';
import type { Signature } from '../release/controls.js';
import { isFinal } from '../release/outcome.js';
import { sequenceOf, type Version } from '../repository/version.js';
import { ANSWERS_WITH_REPORT, awaitAnswer, report, sendAnswer, type AnswerParts } from './answer.js';
import { api } from './api.js';
import { HttpError } from './http-error.js';
import { lifetime, yesOrNo } from './input.js';
import { notice, queuedEntry, rolloutEntry } from './release-schemas.js';
import { describeNotice, describeRollouts, type ReleaseStatusParts } from './release-status.js';

export type ReleaseRouteParts = AnswerParts & ReleaseStatusParts;

const signed = z.strictObject({
  by: z.string().min(1).max(200).optional().describe("Who gives the order; by default the node's name"),
  message: z.string().max(LIMITS.reasonChars).optional(),
});
const steering = signed.extend({
  revision: z
    .union([z.string().max(500), z.int().transform(String)])
    .optional()
    .describe('Its number or id; needed if there are several'),
  wait: yesOrNo.default(true).describe('False: answer as soon as the order is given'),
});
const untold = z
  .array(z.string())
  .describe('The members that are out of reach, and hear of it when they return');
const freezeAnswer = z.object({ freeze: notice.nullable(), unreachable: untold });
const maintenanceAnswer = z.object({ node: z.string(), maintenance: notice.nullable(), unreachable: untold });
const NO_ROLLOUT = 'Nothing of the kind is under way, or several are and none is named';

/** The routes that steer releases. */
export function releaseRoutes(parts: ReleaseRouteParts, withToken: RequestHandler): Router {
  const { peers, controls, releases, replica } = parts;
  const sign = ({ by = peers.identity.name, message }: Partial<Signature>) => ({
    by,
    message: message || undefined,
  });
  const follow = (response: Response, id: Version, wait: boolean) => {
    const revision = { id, number: sequenceOf(id), message: replica.history.get(id)?.message ?? '' };
    return awaitAnswer(
      parts,
      response,
      { revision, changed: true },
      { wait, deployments: null, toTheEnd: true },
    );
  };
  const freeze = async (signature: Signature | null, forMs?: number) => {
    const unreachable = await controls.freeze(signature, forMs);
    return { freeze: describeNotice(releases.log.freeze), unreachable };
  };
  const maintain = async (node: string, signature: Signature | null) => {
    const unreachable = await controls.maintain(node, signature);
    return { node, maintenance: describeNotice(releases.log.maintenanceOf(node)), unreachable };
  };
  const aboutNode = {
    path: '/members/:name/maintenance',
    token: true,
    params: z.object({ name: nodeName }),
    responses: { 200: maintenanceAnswer },
    errors: {
      404: 'No such node',
      409: 'Its `drain` hook fails, so it may still get traffic',
      503: 'The node has been told, and has yet to finish what it was doing',
    },
  } as const;

  return api(withToken)
    .add(
      {
        id: 'listRollouts',
        method: 'get',
        path: '/rollouts',
        summary: 'The rollouts that run or wait, and the changes that are queued',
        responses: {
          200: z.object({
            rollouts: z.array(rolloutEntry),
            queued: z.array(queuedEntry),
            freeze: notice.nullable(),
          }),
        },
      },
      () => ({
        rollouts: describeRollouts(parts),
        queued: controls.queued,
        freeze: describeNotice(releases.log.freeze),
      }),
    )
    .add(
      {
        ...ANSWERS_WITH_REPORT,
        id: 'promoteRollout',
        method: 'post',
        path: '/rollouts/promote',
        summary: 'Let a canary go on to the other nodes',
        body: steering,
        bodyInQuery: true,
        errors: { 409: NO_ROLLOUT, 504: ANSWERS_WITH_REPORT.errors[504] },
      },
      async ({ body, response }) =>
        sendAnswer(
          response,
          await follow(response, controls.promote(body.revision, sign(body)), body.wait),
          body.wait,
        ),
    )
    .add(
      {
        id: 'abortRollout',
        method: 'post',
        path: '/rollouts/abort',
        summary: 'Roll back a rollout, or drop a queued change',
        description:
          'It answers once the nodes have gone back. `revision` also takes the id of a queued change.',
        token: true,
        body: steering.extend({
          all: yesOrNo.default(false).describe('Every rollout and every queued change'),
        }),
        bodyInQuery: true,
        responses: {
          200: z.object({
            rollouts: z.array(report).describe('A node with a `reason` has not gone back, or is not healthy'),
            queued: z.array(z.string()).describe('The ids of the queued changes that were dropped'),
          }),
        },
        errors: {
          409: `${NO_ROLLOUT}; or it had passed before the order arrived`,
          504: 'The nodes are still going back',
        },
      },
      async ({ body, response }) => {
        const { rollouts: ids, queued } = await controls.abort(body.revision, body.all, sign(body));
        const answers = await Promise.all(ids.map((id) => follow(response, id, body.wait)));
        const late = answers.find((answer) => isFinal(answer) && answer.state !== 'rolled-back');
        if (late) {
          const message = `revision ${late.revision?.number ?? 0} ended before the abort reached the master; use "deploysync rollback"`;
          throw new HttpError(409, 'too-late', message);
        }
        const rollouts = answers.flatMap(({ changed: _changed, revision, ...rest }) =>
          revision ? { revision, ...rest } : [],
        );
        return { rollouts, queued };
      },
    )
    .add(
      {
        id: 'freeze',
        method: 'post',
        path: '/freeze',
        summary: 'Refuse deploys, and have all other changes wait',
        token: true,
        body: signed.extend({
          for: lifetime.optional().describe('It ends by itself after this long, such as `12h`'),
        }),
        bodyInQuery: true,
        responses: { 200: freezeAnswer },
      },
      ({ body }) => freeze(sign(body), body.for),
    )
    .add(
      {
        id: 'unfreeze',
        method: 'delete',
        path: '/freeze',
        summary: 'End the freeze',
        token: true,
        responses: { 200: freezeAnswer },
      },
      () => freeze(null),
    )
    .add(
      {
        ...aboutNode,
        id: 'beginMaintenance',
        method: 'post',
        summary: 'Take a node out of service, and leave its directory alone',
        description: 'It answers once the node has left service, if it is within reach.',
        body: signed,
        bodyInQuery: true,
      },
      ({ params, body }) => maintain(params.name, sign(body)),
    )
    .add(
      { ...aboutNode, id: 'endMaintenance', method: 'delete', summary: 'Have a node join again' },
      ({ params }) => maintain(params.name, null),
    );
}
