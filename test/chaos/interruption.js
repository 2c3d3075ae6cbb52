// Makes one edit, cuts the power at a chosen moment of it, and notes what had been seen by then.
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../support/agents.js';
import { cutPower } from '../support/disks.js';
import { shows } from './versions.js';

export const SETTLE_MS = 50;
/** About how long an idle cluster takes from a finished change until every node has it. */
const SHIPPING_MS = 120;

export const MOMENTS = ['during the edit', 'while it ships', 'once acknowledged', 'once in sync'];

/** Runs the steps of a directory edit, and notes the versions that they pass through. */
class Copier {
  /** Every version that the origin's directory has held. */
  passed = [];
  /** The unfinished ones that stood for the settle time, which an agent rightly takes for finished. */
  stretched = [];
  #lastStepMs;

  constructor(steps) {
    this.steps = steps;
  }

  runUpTo(count) {
    for (const { run, version } of this.steps.slice(this.passed.length, count)) {
      const startMs = performance.now();
      run();
      this.noteStretch();
      this.#lastStepMs = startMs;
      this.passed.push(version);
    }
  }

  noteStretch() {
    if (this.passed.length < this.steps.length && performance.now() - this.#lastStepMs >= SETTLE_MS)
      this.stretched.push(this.passed.at(-1));
  }
}

/**
 * Leaves the victims stopped, with their disks mounted again. `acknowledgement` says who had shown the change,
 * if anyone. It may still be set until `answered` resolves, as an API call can outlast the cut.
 */
export async function interrupt(cluster, edit, { origin, victims, moment, commitsJournal, fraction }) {
  const { name, after, steps = [], settleTimes = 0, request } = edit;
  const copier = new Copier(steps);
  const seen = { passed: copier.passed, stretched: copier.stretched };
  const { revision } = await origin.status();

  const lookAtDirectories = () => {
    const witness = cluster.nodes.find((node) => (request || node !== origin) && shows(node, name, after));
    if (witness) seen.acknowledgement ??= `the directory of ${witness.name}`;
  };
  const lookEverywhere = async () => {
    // After a stretched copy, a new revision may hold only a part of it.
    if ((await origin.status()).revision.number > revision.number && copier.stretched.length === 0)
      seen.acknowledgement ??= `the status of ${origin.name}`;
    if (!seen.acknowledgement) lookAtDirectories();
    return seen.acknowledgement;
  };

  seen.answered = request?.().then(
    ({ ok, status }) => {
      if (ok) seen.acknowledgement ??= 'the API';
      // These say that the cut got in the way; any other refusal means that the edit was never tried.
      else if (![409, 503].includes(status)) seen.refusal = status;
    },
    () => {},
  );
  const midway = moment === 'during the edit';
  copier.runUpTo(midway ? 1 + Math.floor(fraction * (steps.length - 1)) : steps.length);
  if (midway && request) await sleep((fraction * SHIPPING_MS) / 3);
  if (moment === 'while it ships') await sleep(SETTLE_MS * settleTimes + fraction * SHIPPING_MS);
  if (moment === 'once acknowledged') await until(lookEverywhere, undefined, 2);
  if (moment === 'once in sync')
    await cluster.inSync(cluster.nodes, () => cluster.nodes.every((node) => shows(node, name, after)));

  for (const node of victims) node.process.kill('SIGSTOP');
  seen.time = new Date();
  if (victims.includes(origin)) copier.noteStretch();
  lookAtDirectories();
  if (commitsJournal) for (const disk of victims.flatMap(({ disks }) => disks)) disk.commitJournal();
  await cutPower(victims);
  if (!victims.includes(origin)) copier.runUpTo(steps.length);
  lookAtDirectories();
  return seen;
}
