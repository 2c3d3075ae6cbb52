import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf, messageOf } from '../../src/base/errors.js';
import { LIMITS } from '../../src/base/limits.js';

const PROBE_INTERVAL_MS = 250;
const MOST_BODY_BYTES = 1024 * 1024;
const QUOTED_CHARS = 200;

/** Asks on a new connection, as an old worker may still hold the last one. Resolves to the body of a 2xx answer. */
export async function probeUrl(url: URL, timeoutMs: number, signal: AbortSignal): Promise<string> {
  const { get } = await (url.protocol === 'https:' ? import('node:https') : import('node:http'));
  const shown = url.origin + url.pathname;
  return new Promise<string>((resolve, reject) => {
    const fail = (error: unknown) =>
      reject(
        new Error(`${shown}: ${codeOf(error) === 'ECONNREFUSED' ? 'connection refused' : messageOf(error)}`),
      );
    const request = get(url, { agent: false, signal }, (response) => {
      let body = '';
      const finish = () => {
        const status = response.statusCode ?? 0;
        const said = /^\s*</.test(body) ? '' : body.slice(0, QUOTED_CHARS).replace(/\s+/g, ' ').trim();
        if (status >= 200 && status < 300) resolve(body);
        else reject(new Error(`${shown} answered ${status}${said && `: ${said}`}`));
        request.destroy();
      };
      response.setEncoding('utf8').on('error', fail).on('end', finish);
      response.on('data', (text: string) => (body += text).length > MOST_BODY_BYTES && finish());
    });
    const timer = setTimeout(() => request.destroy(new Error(`no answer in ${timeoutMs} ms`)), timeoutMs);
    request.on('error', fail).on('close', () => clearTimeout(timer));
  });
}

/** As a whole: neither 1.2.10 nor 1.2.1-rc1 mentions 1.2.1. */
export function mentions(body: string, version: string): boolean {
  for (let at = body.indexOf(version); version !== '' && at >= 0; at = body.indexOf(version, at + 1)) {
    const [before, after] = [
      body.slice(Math.max(0, at - 2), at),
      body.slice(at + version.length, at + version.length + 2),
    ];
    if (!/\d\.?$|[a-z]{2}$/i.test(before) && !/^[.+-]?[a-z\d]/i.test(after)) return true;
  }
  return false;
}

/**
 * Resolves once `probe` has passed without a break for `holdMs`: a single pass may come from the old
 * version, before the server has begun to reload. Rejects at the first failure after `timeoutMs`.
 */
export async function awaitSteadyPass(
  probe: () => Promise<void>,
  { timeoutMs, holdMs }: { timeoutMs: number; holdMs: number },
  signal: AbortSignal,
): Promise<void> {
  const deadlineMs = performance.now() + timeoutMs;
  for (let passingSinceMs = null; ; await sleep(PROBE_INTERVAL_MS, undefined, { signal })) {
    const startedMs = performance.now();
    try {
      await probe();
      passingSinceMs ??= startedMs;
      if (startedMs - passingSinceMs >= holdMs) return;
    } catch (error) {
      passingSinceMs = null;
      if (performance.now() < deadlineMs) continue;
      const cause = messageOf(error).slice(0, LIMITS.reasonChars + QUOTED_CHARS);
      throw new Error(`the health check did not pass in ${timeoutMs} ms: ${cause}`, { cause: error });
    }
  }
}
