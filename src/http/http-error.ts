import { causeOf, codeOf, DeploysyncError, isDiskFault, isDiskFull, messageOf } from '../base/errors.js';

export class HttpError extends DeploysyncError {
  constructor(
    readonly status: number,
    code: string,
    message: string,
  ) {
    super(code, message);
  }
}

const CODES_BY_STATUS = {
  400: [
    'bad-request',
    'bad-name',
    'bad-path',
    'bad-archive',
    'bad-upload',
    'incomplete-archive',
    'newer-format',
  ],
  403: ['immutable'],
  404: ['not-found', 'not-here', 'forgotten'],
  409: [
    'ambiguous',
    'name-clash',
    'content-missing',
    'content-unavailable',
    'moved',
    'foreign-history',
    'no-foreign-history',
    'adopted-on-both-sides',
    'no-rollout',
    'aborted',
    'hook-failed',
  ],
  412: ['changed'],
  413: ['too-large'],
  423: ['frozen'],
  503: ['busy', 'no-checker', 'no-master', 'no-majority', 'disconnected', 'timeout'],
  507: ['disk-full', 'io-error'],
};

/** Null for a failure that nobody foresaw. */
export function asHttpError(error: unknown): HttpError | null {
  if (error instanceof HttpError) return error;
  if (error instanceof URIError)
    return new HttpError(400, 'bad-request', 'the path is not valid percent-encoding');
  if (isDiskFull(error)) return new HttpError(507, 'disk-full', causeOf(error));
  if (isDiskFault(error))
    return new HttpError(507, 'io-error', `${causeOf(error)}; "deploysync status" names the disk that fails`);
  const code = codeOf(error) ?? '';
  const status = Object.entries(CODES_BY_STATUS).find(([, codes]) => codes.includes(code))?.[0];
  return status === undefined ? null : new HttpError(Number(status), code, messageOf(error));
}
