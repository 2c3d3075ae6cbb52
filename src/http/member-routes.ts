import type { RequestHandler, Router } from 'express';
import { z } from 'zod';
import { relatedPeers, type Peers } from '../cluster/membership/peers.js';
import { RULE_ON_HELD } from '../cluster/protocol.js';
import type { Roster } from '../cluster/membership/roster.js';
import type { Member } from '../member/member.js';
import { api } from './api.js';
import { HttpError } from './http-error.js';

export interface MemberRouteParts {
  readonly peers: Peers;
  readonly roster: Roster;
  readonly member: Member;
}

const heldRemovals = z.array(
  z.object({ node: z.string(), deployments: z.array(z.string()) }).meta({ id: 'HeldRemovals' }),
);
const RULING = {
  method: 'post',
  token: true,
  errors: { 409: 'Nothing is held', 503: 'A node did not answer' },
} as const;

/** The routes by which an operator rules on members, and on the removals that they hold. */
export function memberRoutes({ peers, roster, member }: MemberRouteParts, withToken: RequestHandler): Router {
  async function ruleOnHeld(approve: boolean) {
    const others = relatedPeers(peers).map(async ({ identity, connection }) => ({
      node: identity.name,
      deployments: (await connection.request(RULE_ON_HELD, { body: { approve } })).rows,
    }));
    const own = { node: peers.identity.name, deployments: member.ruleOnHeld(approve) };
    const held = [own, ...(await Promise.all(others))].filter(({ deployments }) => deployments.length > 0);
    if (held.length === 0)
      throw new HttpError(409, 'nothing-held', 'no node within reach is holding removals');
    return held;
  }

  return api(withToken)
    .add(
      {
        ...RULING,
        id: 'approveRemovals',
        path: '/approve',
        summary: 'Carry out the held removals everywhere',
        responses: { 200: z.object({ approved: heldRemovals }) },
      },
      async () => ({ approved: await ruleOnHeld(true) }),
    )
    .add(
      {
        ...RULING,
        id: 'rejectRemovals',
        path: '/reject',
        summary: 'Put back the deployments whose removal is held, or whose volume is missing',
        responses: { 200: z.object({ rejected: heldRemovals }) },
      },
      async () => ({ rejected: await ruleOnHeld(false) }),
    )
    .add(
      {
        id: 'retireMember',
        method: 'delete',
        path: '/members/:name',
        summary: 'Forget a node that is gone for good',
        token: true,
        params: z.object({ name: z.string() }),
        responses: { 200: z.object({ retired: z.string() }) },
        errors: { 404: 'No such member', 409: 'It is running' },
      },
      ({ params: { name } }) => {
        if (name === peers.identity.name || peers.get(name))
          throw new HttpError(409, 'still-running', `${name} is running; stop its agent first`);
        if (!roster.retire(name))
          throw new HttpError(404, 'not-found', `the cluster has no member named ${name}`);
        return { retired: name };
      },
    );
}
