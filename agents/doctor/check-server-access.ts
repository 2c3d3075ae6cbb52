import { spawnSync } from 'node:child_process';
import { existsSync, statSync } from 'node:fs';
import { shellWord } from '../cli/output.js';
import type { Config } from '../config/check-config.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, problem } = findingsOf('server');
const MOST_ENTRIES = 10_000;
const TIMEOUT_MS = 20_000;

/** Becomes the user, so that the kernel answers, with groups and ACLs. It prints the first path that is barred. */
const PROBE = `
  const fs = require('node:fs');
  const { dirname, join } = require('node:path');
  const [dir, uid, groups, most] = JSON.parse(process.argv[1]);
  process.setgroups(groups);
  process.setgid(groups[0]);
  process.setuid(uid);
  const { R_OK, X_OK } = fs.constants;
  const above = (path) => (dirname(path) === path ? [] : [...above(dirname(path)), dirname(path)]);
  try {
    for (const path of above(dir)) fs.accessSync(path, X_OK);
    const queue = [dir];
    let count = 0;
    for (const path of queue) {
      fs.accessSync(path, R_OK | X_OK);
      for (const entry of fs.readdirSync(path, { withFileTypes: true })) {
        if (entry.name.startsWith('.') || ++count > most) continue;
        if (entry.isDirectory()) queue.push(join(path, entry.name));
        else if (entry.isFile()) fs.accessSync(join(path, entry.name), R_OK);
      }
    }
  } catch (error) {
    if (error.code !== 'EACCES') throw error;
    process.stdout.write(error.path);
  }`;

function groupsOf(uid: number): number[] {
  const { status, stdout } = spawnSync('id', ['-G', String(uid)], { encoding: 'utf8', timeout: TIMEOUT_MS });
  return status === 0 ? stdout.trim().split(' ').map(Number) : [];
}

/** The server's user is `owner`, or else whoever owns the directory. An agent that is not root cannot ask for another. */
export function* checkServerAccess(
  { dir, fileOwner }: Config,
  isReported: (path: string) => boolean,
): Generator<Finding> {
  if (process.getuid?.() !== 0 || !existsSync(dir)) return;
  const { uid, gid } = fileOwner && fileOwner.uid >= 0 ? fileOwner : { uid: statSync(dir).uid, gid: -1 };
  if (uid === 0) return;
  const groups = [...(gid < 0 ? [] : [gid]), ...groupsOf(uid)];
  const input = JSON.stringify([dir, uid, groups.length > 0 ? groups : [uid], MOST_ENTRIES]);
  const options = { encoding: 'utf8', timeout: TIMEOUT_MS, env: {} } as const;
  const { status, stdout: barred } = spawnSync(process.execPath, ['-e', PROBE, input], options);
  // A file went meanwhile, or this root may not change its user.
  if (status !== 0) return;
  if (isReported(barred)) return;
  if (barred === '') yield ok(`the server's user ${uid} can read dir`);
  else if (barred !== dir && dir.startsWith(barred))
    yield problem(
      `the server's user ${uid} cannot enter ${barred}, which lies above dir`,
      `chmod o+x ${shellWord(barred)}`,
    );
  else
    yield problem(
      `the server's user ${uid} cannot read ${barred}`,
      `chown -R ${uid} ${shellWord(barred)} && chmod -R u+rX ${shellWord(barred)}`,
    );
}
