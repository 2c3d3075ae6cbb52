import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { seededRandom } from '../test/simulation/scheduler.js';
import { zipOf } from '../test/support/files.js';

export const MiB = 2 ** 20;

/** Incompressible files of 0.2 to 8 KB or up to `mostBytes`, twenty to a directory, in one deployment. */
export function smallFiles(root, count, mostBytes = 8192) {
  const random = seededRandom(count);
  for (let index = 0; index < count; index++) {
    const directory = join(root, 'site', `d${Math.floor(index / 1000)}`, `d${Math.floor(index / 20)}`);
    if (index % 20 === 0) fs.mkdirSync(directory, { recursive: true });
    fs.writeFileSync(join(directory, `f${index}.html`), randomBytes(random.between(200, mostBytes)));
  }
}

/** A WAR, and the same with its third entry grown by 4 KB, which shifts all the rest. */
export function warPair(entries) {
  const early = Object.keys(entries)[2];
  return [zipOf(entries), zipOf({ ...entries, [early]: Buffer.concat([entries[early], randomBytes(4096)]) })];
}

export function randomJars(totalMiB) {
  return Object.fromEntries(
    Array.from({ length: totalMiB }, (_, index) => [`WEB-INF/lib/library-${index}.jar`, randomBytes(MiB)]),
  );
}

export function debianJars() {
  const jars = fs
    .readdirSync('/usr/share/java', { withFileTypes: true })
    .filter((entry) => entry.isFile() && entry.name.endsWith('.jar'));
  return Object.fromEntries(
    jars.map(({ name }) => [`WEB-INF/lib/${name}`, fs.readFileSync(join('/usr/share/java', name))]),
  );
}

export function writeRandomFile(file, totalMiB) {
  const fd = fs.openSync(file, 'w');
  for (let written = 0; written < totalMiB; written++) fs.writeSync(fd, randomBytes(MiB));
  fs.closeSync(fd);
}

/** So that no contender pays for writing out what was prepared for it. */
export const flushDisk = () => void execFileSync('sync');

export function assertSame(one, other) {
  execFileSync('diff', ['-rq', '--no-dereference', '--exclude=.stfolder', one, other], { encoding: 'utf8' });
}
