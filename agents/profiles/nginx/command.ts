import { execFile, spawnSync } from 'node:child_process';
import { mkdtempSync, readlinkSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { NginxConfig } from './config.js';
import { statOf } from './paths.js';

export const NGINX_MS = 30_000;
const VERSION_MS = 2_000;
/** These depend on the node or on where the files lie, and are left to the test after the switch. */
const NO_TYPO = /\(\d+: |host not found|cannot load|dlopen\(\)|SSL/;

/** All that the `nginx` on the PATH prints; '' if there is none. */
export const askNginx = (args: readonly string[]): Promise<string> =>
  new Promise((resolve) => {
    execFile('nginx', args, { timeout: NGINX_MS, killSignal: 'SIGKILL' }, (_, stdout, stderr) =>
      resolve(stdout + stderr),
    );
  });

/** Without `-t` it answers at once, and makes no files. */
export function askNginxVersion(): string {
  const asked = spawnSync('nginx', ['-V'], { encoding: 'utf8', timeout: VERSION_MS, killSignal: 'SIGKILL' });
  return asked.error ? '' : asked.stderr;
}

/** The complaint of `nginx -t` about a line of the config, if it has one. */
export function typoIn(output: string): string | undefined {
  const [, complaint] = /\[emerg\] (?:\d+#\d+: )?(.* in \/.*:\d+)$/m.exec(output) ?? [];
  return complaint === undefined || NO_TYPO.test(complaint) ? undefined : complaint;
}

const quoted = (path: string) => Buffer.from(`"${path.replace(/["\\]/g, '\\$&')}"`).toString('latin1');

/**
 * Has nginx test the config as it will be. Includes and symlinks name the live directory, so it is
 * given copies of the config files that name each other. `directories` are the live one's spellings, the real one first.
 */
export async function typoInStaged(
  main: string,
  directories: readonly string[],
  staged: string,
  beforeTest: (config: NginxConfig) => void,
): Promise<string | undefined> {
  const [live = ''] = directories;
  const view = (path: string) => {
    if (!`${path}/`.startsWith(`${live}/`)) return path;
    const inside = path.slice(live.length);
    const target = statOf(staged + inside)?.isSymbolicLink() ? readlinkSync(staged + inside) : undefined;
    return directories.some((each) => each + inside === target) ? path : staged + inside;
  };
  const config = new NginxConfig(main, view);
  const { files, isWhole } = config;
  if (!isWhole || files.size === 0) return undefined;
  beforeTest(config);
  const scratch = mkdtempSync(join(tmpdir(), 'deploysync-nginx-'));
  try {
    const copies = new Map(Array.from(files.keys(), (file, index) => [file, join(scratch, `${index}.conf`)]));
    const copyOf = (file: string) => copies.get(file) ?? file;
    for (const [file, { text, references }] of files) {
      let [copy, at] = ['', 0];
      for (const { start, end, includes, files: named } of references) {
        const original = text.slice(start, end);
        const lines = original.replace(/[^\n]/g, '');
        copy += text.slice(at, start);
        if (includes) copy += named.map((each) => `include ${quoted(copyOf(each))};`).join(' ') + lines;
        else copy += named[0] === undefined ? original : quoted(view(named[0]));
        at = end;
      }
      writeFileSync(copyOf(file), copy + text.slice(at), 'latin1');
    }
    const names = [...files.keys()];
    const typo = typoIn(await askNginx(['-t', '-c', copyOf(names[0] ?? '')]));
    const named = typo
      ?.replaceAll(`${scratch}/`, '\0')
      .replace(/\0(\d+)\.conf/g, (_, index: string) => names[Number(index)] ?? '');
    return named?.includes('\0') ? undefined : named;
  } finally {
    rmSync(scratch, { recursive: true, force: true });
  }
}
