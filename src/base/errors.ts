/** A failure that we foresaw. Its message names the thing, the cause and the cure, and needs no stack. */
export class DeploysyncError extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(message);
    this.name = 'DeploysyncError';
  }
}

export function codeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The cause alone: a system error's message also holds the call and an internal address. */
export function causeOf(error: unknown): string {
  const message = messageOf(error);
  return /^E[A-Z0-9]+: ([^,]+)/.exec(message)?.[1] ?? message;
}

/** The path is not there, or a directory on the way to it is not one. */
export function isAbsence(error: unknown): boolean {
  const code = codeOf(error);
  return code === 'ENOENT' || code === 'ENOTDIR';
}

/** Some errors have no such code, only the text. */
export function isDiskFull(error: unknown): boolean {
  const code = codeOf(error);
  return (
    code === 'ENOSPC' || code === 'EDQUOT' || (code === undefined && /no space left/i.test(messageOf(error)))
  );
}

/** The problem to list if it is the disk that failed: it is full, or it cannot be read or written. */
export function diskFaultOf(error: unknown): 'disk-full' | 'io-error' | undefined {
  if (isDiskFull(error)) return 'disk-full';
  const code = codeOf(error);
  return code === 'EIO' || code === 'EROFS' ? 'io-error' : undefined;
}

export const isDiskFault = (error: unknown): boolean => diskFaultOf(error) !== undefined;
