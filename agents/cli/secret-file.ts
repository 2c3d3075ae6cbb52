import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import type { Secrets } from '../../src/cluster/transport/keyring.js';
import { causeOf, DeploysyncError } from '../../src/base/errors.js';
import { parseSecrets } from '../config/read-secret.js';
import { readTextFile } from '../config/text-file.js';

/** Comments that tell how far a rotation is. To an agent, only the order of the secrets counts. */
const MARKS = {
  added: '# New: accepted, but not used until "deploysync secret promote".',
  promoted: '# Old: accepted until "deploysync secret withdraw".',
};
export type Stage = keyof typeof MARKS;

export interface SecretFile {
  readonly secrets: Secrets;
  /** Null with one secret, and in a file that was edited by hand. */
  readonly stage: Stage | null;
  /** The operator's own. */
  readonly comments: readonly string[];
}

export function readSecretFile(file: string): SecretFile {
  const text = readTextFile(file, 'secret file');
  const secrets = parseSecrets(text, file);
  const comments = text
    .split('\n')
    .map((line) => line.trim())
    .filter((line) => line.startsWith('#'));
  const stage = (['added', 'promoted'] as const).find((key) => comments.includes(MARKS[key]));
  return {
    secrets,
    stage: (secrets.length > 1 && stage) || null,
    comments: comments.filter((line) => !Object.values(MARKS).includes(line)),
  };
}

/** In one step, with the owner and mode that it had, so that the agent can still read it. */
export function writeSecretFile(file: string, { secrets, stage, comments }: SecretFile): void {
  const [first, ...others] = secrets;
  const lines = [...comments, first, ...(stage ? [MARKS[stage]] : []), ...others];
  let draft: string | undefined;
  try {
    const target = fs.realpathSync(file);
    const { uid, gid, mode } = fs.statSync(target);
    draft = `${target}.${randomBytes(4).toString('hex')}`;
    fs.writeFileSync(draft, `${lines.join('\n')}\n`, { flag: 'wx', mode: 0o600, flush: true });
    fs.chownSync(draft, uid, gid);
    fs.chmodSync(draft, mode & 0o777);
    fs.renameSync(draft, target);
  } catch (error) {
    if (draft !== undefined && fs.existsSync(draft)) fs.rmSync(draft);
    throw new DeploysyncError(
      'failed',
      `cannot write the secret file ${file}: ${causeOf(error)}; run this as its owner, who must be able to write to its directory`,
    );
  }
}
