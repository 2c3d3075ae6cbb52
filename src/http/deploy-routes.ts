import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Router, type Request, type RequestHandler, type Response } from 'express';
import { z } from 'zod';
import type { ClusterTime } from '../cluster/cluster-time.js';
import { hash } from '../cluster/schemas.js';
import { checkName, EntryTree, refusal } from '../deploy/entries.js';
import { Intake, itemsOf } from '../deploy/intake.js';
import type { OrderDesk } from '../deploy/order-desk.js';
import type { Order, Receipt } from '../deploy/orders.js';
import type { Past } from '../deploy/past.js';
import { readUpload } from '../deploy/read-upload.js';
import { describeFailure, isFinal } from '../deploy/outcome.js';
import { reportOn, type Report, type ReportParts } from '../deploy/report.js';
import { unpackTar, type ExportNote } from '../deploy/unpack-tar.js';
import { MOST_HASHES_ASKED } from '../deploy/upload-format.js';
import { LIMITS } from '../repository/limits.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Leases } from '../repository/store/leases.js';
import type { Part } from '../repository/store/objects.js';
import { hasSeen } from '../repository/version.js';
import { HttpError } from './http-error.js';
import { bodyOf, checked, jsonOf, lifetime, yesOrNo } from './input.js';

export interface DeployRouteParts extends ReportParts {
  readonly desk: OrderDesk;
  readonly past: Past;
  readonly store: ContentStore;
  readonly leases: Leases;
  readonly time: ClusterTime;
  readonly signal: AbortSignal;
}

/** The answer to a write. With `changed` false the cluster held that content already, and `revision` is its head. */
export type Answer = (Report | (Omit<Report, 'revision'> & { revision: null })) & {
  readonly changed: boolean;
};

const POLL_MS = 50;

const options = z.strictObject({
  message: z.string().max(LIMITS.reasonChars).optional(),
  wait: yesOrNo.default(true),
  check: yesOrNo.default(true),
});
type Options = z.infer<typeof options>;
const deployOptions = options.extend({ expires: lifetime.optional(), maxIdle: lifetime.optional() });
const putOptions = deployOptions.extend({ extract: yesOrNo.default(false) });
const names = z
  .union([z.string(), z.array(z.string()).min(1)])
  .transform((given) => [given].flat().map(checkName));
const undeployOptions = options.extend({ deployments: names });
const rollbackOptions = options.extend({
  revision: z.union([z.string().max(100), z.int().transform(String)]).optional(),
  deployment: names.optional(),
});

type Upload = { tree: EntryTree<Part>; note?: ExportNote };

/** The routes that change content. Each makes one revision or none, and answers with how it went on every node. */
export function deployRoutes(parts: DeployRouteParts, withToken: RequestHandler): Router {
  const { desk, store, leases, replica, peers, time, signal } = parts;
  let uploads = 0;

  async function answer(
    response: Response,
    { revision: made, changed }: Receipt,
    order: Order,
    wait: boolean,
  ) {
    const deadlineMs = performance.now() + LIMITS.commitRequestMs;
    let report: Answer = { revision: null, changed, state: 'healthy', reason: null, nodes: [] };
    for (let delayMs = 0; made && !response.destroyed; delayMs = POLL_MS) {
      await sleep(delayMs, undefined, { signal });
      // This node may not have recorded the revision yet.
      const revision = hasSeen(replica.seen, made.id) && parts.past.find(made.id);
      if (revision)
        report = { ...(await reportOn(parts, revision, changed ? undefined : order.deployments)), changed };
      else report = { ...report, revision: made, state: 'rolling-out' };
      if (!wait || isFinal(report)) break;
      if (performance.now() > deadlineMs)
        throw new HttpError(504, 'timeout', `revision ${made.number} is still rolling out`);
    }
    if (report.state === 'healthy') response.json(report);
    else if (!wait || !isFinal(report)) response.status(202).json(report);
    else
      response
        .status(409)
        .json({ error: { code: report.state, message: describeFailure(report) }, ...report });
  }

  const orderOf = ({ message, check }: Options, rest: Omit<Order, 'id' | 'checked'>): Order => {
    if ((rest.deployments?.length ?? 0) > LIMITS.namedDeployments)
      throw refusal('too-large', `one request names at most ${LIMITS.namedDeployments} deployments`);
    return { id: randomBytes(12).toString('hex'), message: message || undefined, checked: check, ...rest };
  };

  async function place(response: Response, given: Options, rest: Omit<Order, 'id' | 'checked'>) {
    const order = orderOf(given, rest);
    await answer(response, await desk.place(order), order, given.wait);
  }

  /** Nothing is ordered until `read` has taken in the whole upload. */
  async function upload(
    response: Response,
    cause: 'deploy' | 'import',
    given: z.infer<typeof deployOptions>,
    read: (intake: Intake) => Promise<Upload>,
  ) {
    desk.precheck(cause);
    if (uploads >= LIMITS.uploads)
      throw new HttpError(503, 'busy', `${LIMITS.uploads} uploads are under way on this node`);
    const [order, receipt] = await leases.during(async () => {
      uploads += 1;
      const { tree, note } = await read(new Intake(store, signal)).finally(() => (uploads -= 1));
      await store.flush();
      const { expires, maxIdle: idleMs = null } = given;
      const latest = expires === undefined ? null : time.now() + expires;
      const deployments = cause === 'import' ? null : tree.deployments.map(checkName);
      const expiries = note?.expiries ?? deployments?.map((deployment) => ({ deployment, idleMs, latest }));
      const made = orderOf(given, { cause, deployments, expiries });
      return [made, await desk.place(made, itemsOf(tree, peers.identity.name))] as const;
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

  const nameIn = ({ params }: Request) => checkName([params.name ?? ''].flat().join('/'));

  return Router()
    .put('/deployments{/*name}', withToken, async (request, response) => {
      const name = nameIn(request);
      const given = checked(putOptions, request.query);
      await upload(response, 'deploy', given, (intake) =>
        given.extract
          ? unpackTar(bodyOf(request), name, (entry, bytes) => intake.file(entry, bytes))
          : oneFile(request, name, intake),
      );
    })
    .delete('/deployments/*name', withToken, async (request, response) => {
      await place(response, checked(options, request.query), {
        cause: 'undeploy',
        deployments: [nameIn(request)],
      });
    })
    .post('/deployments', withToken, async (request, response) => {
      await upload(response, 'deploy', checked(deployOptions, request.query), async (intake) => ({
        tree: await readUpload(bodyOf(request), store, intake),
      }));
    })
    .post('/deployments/lacking', withToken, async (request, response) => {
      desk.precheck('deploy');
      const { hashes } = checked(
        z.object({ hashes: z.array(hash).max(MOST_HASHES_ASKED) }),
        await jsonOf(request),
      );
      response.json({ lacking: hashes.filter((each) => !store.has(each)) });
    })
    .post('/undeploy', withToken, async (request, response) => {
      const given = checked(undeployOptions, { ...request.query, ...(await jsonOf(request)) });
      await place(response, given, { cause: 'undeploy', deployments: given.deployments });
    })
    .post('/rollback', withToken, async (request, response) => {
      const given = checked(rollbackOptions, { ...request.query, ...(await jsonOf(request)) });
      await place(response, given, {
        cause: 'rollback',
        deployments: given.deployment ?? null,
        to: given.revision,
      });
    })
    .post('/import', withToken, async (request, response) => {
      await upload(response, 'import', checked(options, request.query), (intake) =>
        unpackTar(bodyOf(request), null, (entry, bytes, exported) => intake.file(entry, bytes, exported)),
      );
    });
}
