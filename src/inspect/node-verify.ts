import { z } from 'zod';
import type { Peer } from '../cluster/membership/peers.js';
import { nothing, procedure, shape } from '../cluster/protocol.js';
import * as is from '../cluster/schemas.js';
import { MOST_KNOWN_DAMAGE } from '../repository/disk/known-damage.js';
import { causeOf, DeploysyncError } from '../base/errors.js';
import { Pace } from '../base/pace.js';
import type { StoreLink } from '../stores/store-link.js';
import { checkDirectory } from './check-directory.js';
import { checkLowerStores } from './check-lower-store.js';
import { checkPlacement } from './check-placement.js';
import { checkStore } from './check-store.js';
import type { Everyone } from './everyone.js';
import {
  finding,
  tally,
  type Checking,
  type Copy,
  type Finding,
  type Mender,
  type Outcome,
} from './findings.js';
import type { InspectParts } from './parts.js';

/** A node's store may be the only good copy for another's, so what fails at first is tried again. */
const step = z.enum(['check', 'mend', 'mend-again']);
export type Step = z.infer<typeof step>;
const run = z.object({ run: is.term });

/** The reply says whether the node will check the stores that all share. */
export const VERIFY_BEGIN = procedure(
  'verify-begin',
  shape(run.extend({ repair: z.boolean() })),
  shape(z.object({ sharedStores: z.boolean() })),
);
/** Starts the step unless it is under way, and takes what has been found since the last call. */
export const VERIFY_STEP = procedure(
  'verify-step',
  shape(run.extend({ step, recordsAgree: z.boolean(), alone: z.boolean() })),
  shape(tally.extend({ done: z.boolean() }), finding),
);
export const VERIFY_END = procedure('verify-end', shape(run), nothing);

const MOST_UNREAD = 1_000;
const MOST_MENDS = MOST_KNOWN_DAMAGE;
const POLL_MS = 1_000;

interface Open {
  readonly copy: Copy;
  readonly fault: never;
}

/** One node's part in one verify. */
class NodeVerify implements Checking {
  readonly signal: AbortSignal;
  readonly pace: Pace;
  readonly tally = { files: 0, bytes: 0, storedBytes: 0 };
  readonly links: readonly StoreLink[];
  recordsAgree = false;
  alone = false;
  /** Settles when the current step is over. */
  working: Promise<void> = Promise.resolve();
  readonly #node: string;
  readonly #abort = new AbortController();
  readonly #unread: Finding[] = [];
  /** In the order of the checks, which puts the node's store before what is mended from it. */
  readonly #open = new Map<Mender<never>, Open[]>();
  #openCount = 0;
  #step?: Step;
  #done = false;
  #wakeReader?: () => void;
  #wakeWriter?: () => void;

  constructor(
    private readonly parts: InspectParts,
    readonly id: string,
    private readonly repair: boolean,
    readonly caller: Peer | undefined,
  ) {
    this.#node = parts.peers.identity.name;
    this.signal = this.#abort.signal;
    this.pace = new Pace(this.signal);
    this.links = parts.backingStores?.tended ?? [];
  }

  get mayMend(): boolean {
    return this.repair && this.#openCount < MOST_MENDS;
  }

  async #tell(found: Finding): Promise<void> {
    this.#unread.push(found);
    this.#wakeReader?.();
    while (this.#unread.length >= MOST_UNREAD && !this.signal.aborted)
      await new Promise<void>((resolve) => (this.#wakeWriter = resolve));
    this.signal.throwIfAborted();
  }

  differs: Checking['differs'] = async ({ kind, message, ...where }, cure) => {
    const copy = { node: this.#node, ...where };
    this.parts.log.warn({ ...where, kind, reason: message }, 'verify found a difference');
    await this.#tell({ type: 'difference', ...copy, kind, message });
    if (!this.repair) return;
    if (typeof cure === 'string') return this.#settle(copy, { mended: false, message: cure });
    if (!this.mayMend)
      return this.#settle(copy, {
        mended: false,
        message: `one run mends ${MOST_MENDS} on a node; run it again`,
      });
    const open = this.#open.get(cure.mend) ?? [];
    open.push({ copy, fault: cure.fault as never });
    this.#open.set(cure.mend, open);
    this.#openCount += 1;
  };

  changing(path: string, message: string): Promise<void> {
    return this.#tell({ type: 'changing', node: this.#node, path, message });
  }

  incomplete(message: string): Promise<void> {
    return this.#tell({ type: 'incomplete', node: this.#node, message });
  }

  #settle(copy: Copy, outcome: Outcome): Promise<void> {
    if (outcome.mended)
      this.parts.log.info({ place: copy.place, path: copy.path }, 'verify mended a difference');
    return this.#tell({ type: 'repair', ...copy, ...outcome });
  }

  async #check(): Promise<void> {
    const { parts } = this;
    const checks = [
      ['its store', () => checkStore(parts, this)],
      ['its content directory', () => checkDirectory(parts, this)],
      ['its placement', () => checkPlacement(parts, this)],
      ['its lower stores', () => checkLowerStores(parts, this, this.links)],
    ] as const;
    for (const [what, check] of checks)
      await check().catch((error: unknown) => this.incomplete(`cannot check ${what}: ${causeOf(error)}`));
  }

  async #mend(last: boolean): Promise<void> {
    for (const [mend, open] of this.#open) {
      if (open.length === 0) continue;
      const outcomes = await mend(open.map(({ fault }) => fault)).catch((error: unknown) =>
        open.map(() => ({ mended: false, message: causeOf(error) })),
      );
      this.signal.throwIfAborted();
      const left: Open[] = [];
      for (const [index, each] of open.entries()) {
        const outcome = outcomes[index];
        if (outcome && (outcome.mended || last)) await this.#settle(each.copy, outcome);
        else left.push(each);
      }
      this.#open.set(mend, left);
    }
  }

  async next(step: Step, recordsAgree: boolean, alone: boolean) {
    if (step !== this.#step) {
      [this.#step, this.#done, this.recordsAgree, this.alone] = [step, false, recordsAgree, alone];
      this.working = (step === 'check' ? this.#check() : this.#mend(step === 'mend-again'))
        // Only an end of the run gets this far.
        .catch(() => undefined)
        .then(() => {
          this.#done = true;
          this.#wakeReader?.();
        });
    }
    if (this.#unread.length === 0 && !this.#done) {
      await new Promise<void>((resolve) => {
        this.#wakeReader = resolve;
        this.parts.clock.after(POLL_MS, resolve);
      });
    }
    this.signal.throwIfAborted();
    this.#wakeWriter?.();
    return { body: { ...this.tally, done: this.#done }, rows: this.#unread.splice(0) };
  }

  abort(): void {
    this.#abort.abort(new DeploysyncError('disconnected', 'the verify was broken off'));
    this.#wakeWriter?.();
  }
}

/** Lets one verify at a time check this node. It ends with the link to the node that leads it. */
export function serveVerify(parts: InspectParts, everyone: Everyone): void {
  let current: NodeVerify | undefined;
  const end = async (ending: NodeVerify | undefined) => {
    ending?.abort();
    await ending?.working;
    if (current === ending) current = undefined;
  };
  parts.peers.onChange(() => void (current?.caller?.connection.closed && end(current)));
  parts.signal.addEventListener('abort', () => void end(current));

  everyone.serve(VERIFY_BEGIN, ({ body }, caller) => {
    if (current) {
      const leader = (current.caller ?? parts.peers).identity.name;
      throw new DeploysyncError(
        'busy',
        `a verify that was started on ${leader} is running; wait for its end`,
      );
    }
    current = new NodeVerify(parts, body.run, body.repair, caller);
    return { body: { sharedStores: current.links.some(({ settings }) => settings.shared) } };
  });
  everyone.serve(VERIFY_STEP, ({ body }) => {
    if (current?.id !== body.run) throw new DeploysyncError('disconnected', 'the verify was broken off');
    return current.next(body.step, body.recordsAgree, body.alone);
  });
  everyone.serve(VERIFY_END, async ({ body }) => {
    if (current?.id === body.run) await end(current);
    return { body: null };
  });
}
