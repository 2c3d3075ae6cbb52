import { DeploysyncError } from '../../src/base/errors.js';

/** Wrong usage or config: exit status 2. */
export function configError(message: string): DeploysyncError {
  return new DeploysyncError('config', message);
}
