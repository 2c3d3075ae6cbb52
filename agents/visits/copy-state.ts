import { copyFileSync, existsSync, mkdirSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { causeOf, codeOf, DeploysyncError } from '../../src/base/errors.js';
import { openStateDirectory, refuseForeignState } from '../../src/repository/state-directory.js';
import { refuseIfLocked } from '../../src/repository/state-lock.js';
import type { Config } from '../config/check-config.js';

/** Even opening an index for reading writes to its lock file. */
export async function copyState({ stateDir, dir }: Config, copy: string) {
  try {
    refuseForeignState(stateDir);
    await refuseIfLocked(stateDir, dir);
    mkdirSync(copy);
    if (existsSync(join(stateDir, 'index.mdb')))
      copyFileSync(join(stateDir, 'index.mdb'), join(copy, 'index.mdb'));
    return await openStateDirectory(copy);
  } catch (error) {
    if (error instanceof DeploysyncError || codeOf(error) === undefined) throw error;
    throw new DeploysyncError(
      'state',
      `cannot copy the index in ${stateDir} to ${tmpdir()}: ${causeOf(error)}; run this as the agent's user, with room in TMPDIR`,
    );
  }
}
