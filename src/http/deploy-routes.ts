import { randomBytes } from 'node:crypto';
import type { Request, RequestHandler, Response, Router } from 'express';
import { z } from 'zod';
import type { ClusterTime } from '../cluster/membership/cluster-time.js';
import { hash } from '../cluster/schemas.js';
import { checkArchives } from '../deploy/check-archives.js';
import { checkName, EntryTree, refusal } from '../deploy/entries.js';
import { Intake, itemsOf } from '../deploy/intake.js';
import type { DeployService } from '../deploy/deploy-service.js';
import type { Order, Receipt } from '../deploy/orders.js';
import { dryRun, type DryRun } from '../deploy/dry-run.js';
import { readUpload } from '../deploy/read-upload.js';
import { unpackArchive, type ExportNote } from '../deploy/unpack-archive.js';
import { MOST_HASHES_ASKED } from '../deploy/upload-format.js';
import { LIMITS } from '../base/limits.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Leases } from '../repository/store/leases.js';
import type { Part } from '../repository/store/objects.js';
import { ANSWERS_WITH_REPORT, awaitAnswer, sendAnswer, writeOptions, type AnswerParts } from './answer.js';
import { api } from './api.js';
import { HttpError } from './http-error.js';
import { bodyOf, lifetime, yesOrNo } from './input.js';

export interface DeployRouteParts extends AnswerParts {
  readonly deploys: DeployService;
  readonly store: ContentStore;
  readonly leases: Leases;
  readonly time: ClusterTime;
}

const orderOptions = writeOptions.extend({
  canary: z.coerce
    .number()
    .int()
    .min(1)
    .max(LIMITS.nodes)
    .optional()
    .describe('Stop once this many nodes have passed, and wait for `promote` or `abort`'),
  dryRun: yesOrNo.default(false).describe('Change nothing, and answer with what would happen'),
});
type Options = z.infer<typeof orderOptions>;

const ORDER_ROUTE = {
  ...ANSWERS_WITH_REPORT,
  headers: {
    'If-Match': "A revision's number or id, in quotes: refuse if the deployments have changed since",
  },
  responses: {
    ...ANSWERS_WITH_REPORT.responses,
    200: z
      .union([
        ANSWERS_WITH_REPORT.responses[200],
        dryRun.meta({ id: 'DryRun', description: 'What a change would do' }),
      ])
      .describe('It stands, and every reachable node has it; or with `dryRun`, what would happen'),
  },
  errors: { ...ANSWERS_WITH_REPORT.errors, 412: 'A deployment has changed since the revision in `If-Match`' },
} as const;

/** `*` asks for nothing that an order could lack. */
function revisionToMatch({ headers: { 'if-match': given = '*' } }: Request): string | undefined {
  const [, revision] = /^(?:W\/)?"?([\w-]{1,100})"?$/.exec(given) ?? [];
  if (revision === undefined && given !== '*')
    throw new HttpError(400, 'bad-request', 'If-Match must be one revision\'s number or id, such as "17"');
  return revision;
}

const deployOptions = orderOptions.extend({
  expires: lifetime.optional().describe('Undeploy it after this long, such as `2h`'),
  maxIdle: lifetime.optional().describe('Undeploy it once it has gone this long without a change'),
});
const putOptions = deployOptions.extend({
  extract: yesOrNo
    .default(false)
    .describe('The body is a zip or a tar, compressed or not, to unpack as a directory'),
});
const names = z
  .union([z.string(), z.array(z.string()).min(1)])
  .transform((given) => [given].flat().map(checkName));
const undeployOptions = orderOptions.extend({ deployments: names });
const rollbackOptions = orderOptions.extend({
  revision: z
    .union([z.string().max(100), z.int().transform(String)])
    .optional()
    .describe('The number or id to go back to'),
  deployment: names.optional().describe('Only these go back'),
});
/** The path matches any number of segments, so that a bad name is refused as one, and not as an unknown route. */
const nameInPath = z.object({
  name: z
    .preprocess((segments: string | string[]) => checkName([segments].flat().join('/')), z.string())
    .prefault(''),
});

type Upload = { tree: EntryTree<Part>; note?: ExportNote };

const unpack = (request: Request, name: string | null, intake: Intake): Promise<Upload> =>
  unpackArchive({ bytes: bodyOf(request), spool: intake.spool }, name, (entry, bytes) =>
    intake.file(entry, bytes),
  );

/** The routes that change content. Each makes one revision or none, and answers with how it went on every node. */
export function deployRoutes(parts: DeployRouteParts, withToken: RequestHandler): Router {
  const { deploys, store, leases, replica, peers, time, signal } = parts;
  let uploads = 0;

  async function answer(
    response: Response,
    receipt: Receipt | DryRun,
    { deployments }: Order,
    wait: boolean,
  ) {
    if ('dryRun' in receipt) response.json(receipt);
    else sendAnswer(response, await awaitAnswer(parts, response, receipt, { wait, deployments }), wait);
  }

  /** The part of an order that its request's options give. */
  const termsOf = ({ req }: Response, { message, check, canary, ignoreFreeze }: Options) => {
    if (canary !== undefined && !check)
      throw new HttpError(
        400,
        'bad-request',
        'a canary cannot go unchecked to all nodes at once; leave one of the two out',
      );
    return {
      message: message || undefined,
      checked: check,
      canary,
      ignoreFreeze,
      ifRevision: revisionToMatch(req),
    };
  };

  const orderOf = (rest: Omit<Order, 'id'>): Order => {
    if ((rest.deployments?.length ?? 0) > LIMITS.namedDeployments)
      throw refusal('too-large', `one request names at most ${LIMITS.namedDeployments} deployments`);
    return { id: randomBytes(12).toString('hex'), ...rest };
  };

  async function place(response: Response, given: Options, rest: Omit<Order, 'id' | 'checked'>) {
    const order = orderOf({ ...termsOf(response, given), ...rest });
    await answer(response, await deploys[given.dryRun ? 'rehearse' : 'place'](order), order, given.wait);
  }

  /** Nothing is ordered until `read` has taken in the whole upload. */
  async function upload(
    response: Response,
    cause: 'deploy' | 'import',
    given: z.infer<typeof deployOptions>,
    read: (intake: Intake) => Promise<Upload>,
  ) {
    const terms = termsOf(response, given);
    deploys.precheck({ ...terms, cause });
    if (uploads >= LIMITS.uploads)
      throw new HttpError(503, 'busy', `${LIMITS.uploads} uploads are under way on this node`);
    const [order, receipt] = await leases.during(async () => {
      uploads += 1;
      const intake = new Intake(store, signal);
      const { tree, note } = await read(intake).finally(() => (uploads -= 1));
      // An export holds what a cluster has accepted already.
      if (!note) await checkArchives(tree, store, replica, signal);
      await intake.flush();
      const { expires, maxIdle: idleMs = null } = given;
      const latest = expires === undefined ? null : time.now() + expires;
      const deployments = cause === 'import' ? null : tree.deployments.map(checkName);
      const expiries = note?.expiries ?? deployments?.map((deployment) => ({ deployment, idleMs, latest }));
      const made = orderOf({ ...terms, cause, deployments, expiries });
      return [
        made,
        await deploys[given.dryRun ? 'rehearse' : 'place'](made, itemsOf(tree, peers.identity.name)),
      ] as const;
    });
    await answer(response, receipt, order, given.wait);
  }

  async function oneFile(request: Request, path: string, intake: Intake): Promise<Upload> {
    const { 'content-length': length, 'transfer-encoding': chunked } = request.headers;
    if (length === undefined && chunked === undefined)
      throw refusal('bad-upload', 'the request has no body; use curl -T FILE');
    const tree = new EntryTree<Part>();
    const mode = replica.get(path)?.hash === undefined ? undefined : replica.get(path)?.mode;
    const entry = {
      type: 'file',
      path,
      mode: mode ?? 0o644,
      mtime: time.now(),
      size: Number(length ?? 0),
    } as const;
    tree.admit(entry);
    tree.fill(
      entry,
      await intake.file({ path, size: length === undefined ? undefined : entry.size }, bodyOf(request)),
    );
    return { tree };
  }

  return api(withToken)
    .add(
      {
        ...ORDER_ROUTE,
        id: 'deploy',
        method: 'put',
        path: '/deployments{/*name}',
        summary: 'Deploy a file, or an archive as a directory',
        params: nameInPath,
        query: putOptions,
        upload: { media: 'application/octet-stream' },
      },
      ({ params: { name }, query, request, response }) =>
        upload(response, 'deploy', query, (intake) =>
          query.extract ? unpack(request, name, intake) : oneFile(request, name, intake),
        ),
    )
    .add(
      {
        ...ORDER_ROUTE,
        id: 'undeploy',
        method: 'delete',
        path: '/deployments/*name',
        summary: 'Remove a deployment',
        params: nameInPath,
        query: orderOptions,
      },
      ({ params, query, response }) =>
        place(response, query, { cause: 'undeploy', deployments: [params.name] }),
    )
    .add(
      {
        ...ORDER_ROUTE,
        id: 'deployUpload',
        method: 'post',
        path: '/deployments',
        summary: "Deploy several deployments, in the command line's upload format",
        query: deployOptions,
        upload: { media: 'application/octet-stream' },
      },
      ({ query, request, response }) =>
        upload(response, 'deploy', query, async (intake) => ({
          tree: await readUpload(bodyOf(request), store, intake),
        })),
    )
    .add(
      {
        id: 'findLacking',
        method: 'post',
        path: '/deployments/lacking',
        summary: 'Which of these chunks an upload has to bring',
        token: true,
        body: z.object({
          hashes: z.array(hash).max(MOST_HASHES_ASKED),
          ignoreFreeze: z
            .boolean()
            .default(true)
            .describe('False: answer 423 if a freeze would refuse the upload'),
        }),
        responses: { 200: z.object({ lacking: z.array(hash) }) },
        errors: {
          403: ANSWERS_WITH_REPORT.errors[403],
          423: ANSWERS_WITH_REPORT.errors[423],
          503: ANSWERS_WITH_REPORT.errors[503],
        },
      },
      ({ body }) => {
        deploys.precheck({ cause: 'deploy', ignoreFreeze: body.ignoreFreeze });
        return { lacking: body.hashes.filter((each) => !store.has(each)) };
      },
    )
    .add(
      {
        ...ORDER_ROUTE,
        id: 'undeployMany',
        method: 'post',
        path: '/undeploy',
        summary: 'Remove several deployments in one revision',
        body: undeployOptions,
        bodyInQuery: true,
      },
      ({ body, response }) => place(response, body, { cause: 'undeploy', deployments: body.deployments }),
    )
    .add(
      {
        ...ORDER_ROUTE,
        id: 'rollback',
        method: 'post',
        path: '/rollback',
        summary: 'Bring back the content of an earlier revision, as a new one',
        body: rollbackOptions,
        bodyInQuery: true,
      },
      ({ body, response }) =>
        place(response, body, { cause: 'rollback', deployments: body.deployment ?? null, to: body.revision }),
    )
    .add(
      {
        ...ORDER_ROUTE,
        id: 'importContent',
        method: 'post',
        path: '/import',
        summary: 'Replace all content with that of an export',
        query: orderOptions,
        upload: { media: 'application/x-tar' },
      },
      ({ query, request, response }) =>
        upload(response, 'import', query, (intake) => unpack(request, null, intake)),
    );
}
