import { DeploysyncError } from '../repository/errors.js';

export class HttpError extends DeploysyncError {
  constructor(
    readonly status: number,
    code: string,
    message: string,
  ) {
    super(code, message);
  }
}
