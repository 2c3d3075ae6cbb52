import { statSync, type Stats } from 'node:fs';
import { join } from 'node:path';
import { Tree } from '../../src/repository/disk/tree.js';
import { childOf } from '../../src/repository/path.js';
import { shellWord } from '../cli/output.js';
import type { Config } from '../config/check-config.js';
import { attempt } from '../profiles/java-processes.js';
import { isArchive, namesakeOf, scannedPaths } from '../profiles/wildfly/names.js';
import { ServerLog, TO_LOG } from '../profiles/wildfly/server-log.js';
import { findScanner, type ScannerSettings } from '../profiles/wildfly/settings.js';
import { findingsOf, type Finding } from './finding.js';

const { ok, note, problem } = findingsOf('server');
const [READ, WRITE, ENTER] = [4, 2, 1];
const MOST_DIRECTORIES = 10_000;

function checkScanner({ dir, healthCheck, hooks }: Config, scanner: ScannerSettings | undefined): Finding {
  if (!scanner)
    return note(
      `no WildFly is seen to run for ${dir}, and no configuration/standalone.xml lies beside it`,
      'see that its deployment-scanner has this path, scan-enabled="true" and a scan-interval above 0',
    );
  if (scanner.off) return problem(`${scanner.off.cause}, so releases stay unchecked`, scanner.off.cure);
  const scans = `WildFly scans dir every ${scanner.intervalMs} ms`;
  if (3 * scanner.intervalMs > Math.max(30_000, healthCheck?.timeout ?? hooks.timeout))
    return problem(
      `${scans}, and a release does not wait for three scans`,
      `lower scan-interval in ${scanner.file}, or raise ${healthCheck ? 'healthCheck' : 'hooks'}.timeout`,
    );
  return scanner.process
    ? ok(scans)
    : note(`no WildFly is seen to run with ${scanner.file}`, 'start it; releases stay unchecked until then');
}

/** An ACL shows in the group's bits, so these count for anyone: only a sure refusal is reported. */
const grants = ({ uid, mode }: Stats, user: number, bits: number) =>
  (uid === user ? [mode >> 6] : [mode >> 3, mode]).some((granted) => (granted & bits) === bits);

/** At its start the scanner lists every directory that is no archive, whatever its name. */
function firstUnlisted(dir: string, user: number): string | undefined {
  const tree = new Tree(dir);
  try {
    const folders = [''];
    for (const folder of folders) {
      for (const name of attempt(() => tree.list(folder)) ?? []) {
        const path = childOf(folder, name);
        const stats = isArchive(name) ? undefined : attempt(() => tree.stat(path));
        if (!stats?.isDirectory()) continue;
        if (!grants(stats, user, READ)) return path;
        if (grants(stats, user, ENTER) && folders.length < MOST_DIRECTORIES) folders.push(path);
      }
    }
    return undefined;
  } finally {
    tree.release();
  }
}

export function* checkWildfly(config: Config): Generator<Finding> {
  const { dir, fileOwner, serverLog } = config;
  const scanner = findScanner(dir);
  yield checkScanner(config, scanner);
  if (scanner?.process && new ServerLog({ directory: dir, owner: fileOwner, serverLog }).files().length === 0)
    yield note(
      "WildFly's log was not found, so the agent cannot see that it is suspended, or that a release stops another deployment",
      TO_LOG,
    );
  const stats = statSync(dir, { throwIfNoEntry: false });
  if (!stats) return;

  const user = scanner?.process?.uid ?? (fileOwner && fileOwner.uid >= 0 ? fileOwner.uid : stats.uid);
  if (user !== 0 && user !== fileOwner?.uid && !grants(stats, user, READ | WRITE))
    yield problem(
      `WildFly's user ${user} cannot write its markers to ${dir}, and so does not scan it`,
      `chown ${user} ${shellWord(dir)} && chmod u+rwx ${shellWord(dir)}, and set "owner" to that user`,
    );
  const unlisted = user === 0 ? undefined : firstUnlisted(dir, user);
  if (unlisted !== undefined)
    yield problem(
      `WildFly's user ${user} cannot list ${unlisted}, so its scanner fails with WFLYDS0032 and deploys nothing`,
      `chmod a+r ${shellWord(join(dir, unlisted))}`,
    );

  const scanned = scannedPaths(dir);
  for (const name of scanned.filter((path) => path.includes('/') && isArchive(path))) {
    const other = scanned.includes(`${name}.skipdeploy`) ? undefined : namesakeOf(name, scanned);
    if (other === undefined) continue;
    yield problem(`WildFly calls ${name} and ${other} the same, so each replaces the other`, 'rename one');
    break;
  }
}
