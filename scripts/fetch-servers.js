// Gets the app servers for the system tests. Maven downloads them, so its mirrors and proxies apply.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { CACHE, DISTRIBUTIONS, placeOf } from '../test/support/distributions.js';

const COPY = 'org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy';
const TIMEOUT_MS = 15 * 60_000;

function run(command, args, cwd) {
  const { error, status } = spawnSync(command, args, { cwd, stdio: 'inherit', timeout: TIMEOUT_MS });
  if (error?.code === 'ENOENT')
    throw new Error(`${command} is not on the PATH; install ${command === 'mvn' ? 'Maven' : command}`);
  if (status !== 0) throw new Error(`${command} failed: ${error?.message ?? 'see its output above'}`);
}

async function sha256Of(path) {
  const hash = createHash('sha256');
  for await (const chunk of fs.createReadStream(path)) hash.update(chunk);
  return hash.digest('hex');
}

async function install({ artifact, sha256 }, home) {
  const work = fs.mkdtempSync(join(CACHE, 'partial-'));
  try {
    run('mvn', ['-B', '-q', COPY, `-Dartifact=${artifact}:tar.gz`, `-DoutputDirectory=${work}`], work);
    const archive = join(work, `${artifact.split(':').slice(1).join('-')}.tar.gz`);
    const found = await sha256Of(archive);
    if (found !== sha256)
      throw new Error(
        `its SHA-256 is ${found}, not ${sha256}; remove it from your local Maven repository, and check your mirror`,
      );
    const unpacked = join(work, 'home');
    fs.mkdirSync(unpacked);
    run('tar', ['-xzf', archive, '--strip-components=1', '--no-same-owner'], unpacked);
    // Only a whole server gets the name that the tests look for.
    fs.renameSync(unpacked, home);
  } finally {
    fs.rmSync(work, { recursive: true, force: true });
  }
}

fs.mkdirSync(CACHE, { recursive: true });
for (const [name, distribution] of Object.entries(DISTRIBUTIONS)) {
  const home = placeOf(name);
  if (fs.existsSync(home)) continue;
  try {
    await install(distribution, home);
    console.log(`${distribution.artifact} is in ${home}`);
  } catch (error) {
    console.error(`cannot get ${distribution.artifact}: ${error.message}`);
    process.exit(1);
  }
}
