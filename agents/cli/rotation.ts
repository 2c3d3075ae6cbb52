import { setTimeout as sleep } from 'node:timers/promises';
import { overLoopback } from '../../src/cluster/transport/network.js';
import { fingerprintOf, newSecret } from '../../src/cluster/transport/secret.js';
import { DeploysyncError } from '../../src/base/errors.js';
import { configError } from '../config/config-error.js';
import { address } from '../config/fields.js';
import { readSecrets } from '../config/read-secret.js';
import { sameSecrets } from '../visits/about.js';
import { configOf, secretSourceOf } from './client.js';
import { formatDuration, printJson, printLine, printTable } from './output.js';
import { readSecretFile, writeSecretFile, type SecretFile } from './secret-file.js';
import { surveySecrets, type Holder } from './survey-secrets.js';

export interface SecretOptions {
  readonly config?: string;
  readonly secretFile?: string;
  readonly peer?: string;
  readonly json?: boolean;
  readonly force?: boolean;
  /** Nodes, and sites as `@SITE`, that are not waited for. */
  readonly skip?: readonly string[];
}

type Step = 'add' | 'promote' | 'withdraw';

/** An agent takes a changed file up within this. */
const TAKE_UP_MS = 5_000;
const POLL_MS = 250;

async function locate(options: SecretOptions) {
  const config = await configOf(options);
  const source = secretSourceOf(options, config);
  const peer = options.peer ?? overLoopback(config.listen ?? '127.0.0.1:7420');
  if (!address(1).safeParse(peer).success) throw configError('--peer must be HOST:PORT, such as web-1:7420');
  const file: SecretFile =
    source.secretFile === undefined
      ? { secrets: readSecrets(source), stage: null, comments: [] }
      : readSecretFile(source.secretFile);
  return { path: source.secretFile, file, peer };
}

async function survey(
  { secrets }: SecretFile,
  peer: string,
  { skip = [] }: SecretOptions,
): Promise<Holder[]> {
  const holders = await surveySecrets(secrets, peer);
  const stranger = skip.find((name) => !holders.some((holder) => holder.name === name));
  if (stranger !== undefined) throw configError(`--skip: there is no ${stranger} among ${namesOf(holders)}`);
  return holders.filter(({ name }) => !skip.includes(name));
}

const namesOf = (some: readonly Holder[]) => some.map(({ name }) => name).join(', ');

/** Such a node would not take the file up, and go on with the secrets that it has. */
function sharesNone({ secrets: held }: Holder, { secrets }: SecretFile): boolean {
  return held?.every(({ fingerprint }) => !secrets.map(fingerprintOf).includes(fingerprint)) ?? false;
}

/** For a forced step. It still waits for the agent that is asked, which must be able to follow. */
async function surveyForced(file: SecretFile, changed: SecretFile, peer: string): Promise<Holder[]> {
  for (const deadlineMs = performance.now() + TAKE_UP_MS; ; await sleep(POLL_MS)) {
    const holders = await surveySecrets(file.secrets, peer).catch(() => []);
    const [asked] = holders;
    if (!asked || !sharesNone(asked, changed)) return holders;
    if (performance.now() > deadlineMs)
      throw new DeploysyncError(
        'unsafe',
        `${asked.name} has not taken up the secret that would stay, and would go on with the old one; see "deploysync status"`,
      );
  }
}

/** Every step is safe once every node has taken the one before, and so holds just what the file does. */
function whyNotSafe({ secrets }: SecretFile, holders: readonly Holder[]): string | null {
  const silent = holders.filter((holder) => holder.secrets === null);
  const behind = holders.filter((holder) => holder.secrets && !sameSecrets(holder.secrets, secrets));
  const reasons = [
    behind.length > 0 &&
      `the secrets of ${namesOf(behind)} are not this file's (copy it there, and allow 2 s)`,
    silent.length > 0 && `${namesOf(silent)} cannot be asked (start it, or check it by hand and pass --skip)`,
  ].filter((reason) => reason !== false);
  return reasons.join(', and ') || null;
}

/** The latest use of a token that `withdraw` would end. */
function oldTokenUse({ secrets: [first] }: SecretFile, holders: readonly Holder[]): string | null {
  const [latest] = holders
    .flatMap(({ name, secrets }) =>
      (secrets ?? []).flatMap(({ fingerprint, tokenIdleMs: idleMs }) =>
        idleMs === null || fingerprint === fingerprintOf(first) ? [] : [{ name, idleMs }],
      ),
    )
    .sort((a, b) => a.idleMs - b.idleMs);
  if (!latest) return null;
  return `${latest.idleMs === 0 ? 'is in use' : `was last used ${formatDuration(latest.idleMs)} ago`} on ${latest.name}`;
}

function nextSteps({ secrets, stage }: SecretFile): Step[] {
  if (secrets.length === 1) return ['add'];
  if (stage === null) return ['promote', 'withdraw'];
  return [stage === 'added' ? 'promote' : 'withdraw'];
}

export async function showSecrets(options: SecretOptions): Promise<void> {
  const { file, peer } = await locate(options);
  const holders = await survey(file, peer, options);
  const reason = whyNotSafe(file, holders);
  const next = nextSteps(file);
  const fingerprints = file.secrets.map(fingerprintOf);
  if (reason !== null) process.exitCode = 1;
  if (options.json)
    return printJson({ safe: reason === null, reason, next, file: fingerprints, nodes: holders });
  const row = (name: string, [used = '', ...others]: string[]) => [name, used, others.join(' ') || '-'];
  printTable(
    ['NODE', 'USES', 'ALSO ACCEPTS'],
    [
      row('(this file)', fingerprints),
      ...holders.map(({ name, secrets }) =>
        row(name, secrets?.map((held) => held.fingerprint) ?? ['unknown']),
      ),
    ],
  );
  printLine('');
  if (reason !== null) return printLine(`Not yet: ${reason}.`);
  if (fingerprints.length === 1)
    return printLine('Every node holds this one secret. "deploysync secret add" begins a rotation.');
  printLine(
    `Every node is in step. It is safe to run ${next.map((step) => `"deploysync secret ${step}"`).join(' or ')}.`,
  );
  const use = next.includes('withdraw') && oldTokenUse(file, holders);
  if (use) printLine(`The token that withdrawing ends ${use}; "deploysync token" prints the one that stays.`);
}

function after(step: Step, file: SecretFile): SecretFile {
  const [first, second, ...rest] = file.secrets;
  if (step === 'withdraw') return { ...file, secrets: [first], stage: null };
  if (step === 'add' || second === undefined)
    return { ...file, secrets: [first, newSecret()], stage: 'added' };
  return { ...file, secrets: [second, first, ...rest], stage: 'promoted' };
}

export async function takeStep(step: Step, options: SecretOptions): Promise<void> {
  const { path, file, peer } = await locate(options);
  if (path === undefined)
    throw configError(
      'this edits the secret file, and the secret is in DEPLOYSYNC_SECRET; pass --secret-file',
    );
  const next = nextSteps(file);
  // With --force, a rotation can be taken back: demote the new secret, or drop it.
  const turnsBack = options.force === true && step !== 'add' && file.secrets.length > 1;
  if (!next.includes(step) && !turnsBack)
    throw new DeploysyncError(
      'out-of-turn',
      `the next step for ${path} is "deploysync secret ${next.join('" or "')}"`,
    );
  const changed = after(step, file);
  const holders = await (options.force ? surveyForced(file, changed, peer) : survey(file, peer, options));
  const reason = options.force ? null : whyNotSafe(file, holders);
  if (reason !== null) throw new DeploysyncError('unsafe', `not yet: ${reason}; or pass --force`);
  const demotes = step === 'promote' && file.stage === 'promoted';
  writeSecretFile(path, demotes ? { ...changed, stage: 'added' } : changed);
  if (!next.includes(step))
    printLine(`Turned back: the new secret is ${demotes ? 'no longer used' : 'dropped'}.`);
  const stranded = holders.filter((holder) => sharesNone(holder, changed));
  if (stranded.length > 0)
    printLine(
      `This cuts off ${namesOf(stranded)}. To bring one back, copy the file there and restart its agent.`,
    );
  const [used = '', ...others] = changed.secrets.map(fingerprintOf);
  printLine(
    `${path} now uses ${used}, and ${others.length > 0 ? `also accepts ${others.join(' and ')}` : 'accepts no other'}.`,
  );
  const use = step === 'withdraw' && oldTokenUse(file, holders);
  if (use) printLine(`The token that this ends ${use}.`);
  if (step === 'promote') printLine('Give scripts the new token, which "deploysync token" prints.');
  printLine('Copy the file to every other node, in every site. "deploysync secret status" shows who has it.');
}
