// Numbered builds of an app, and a reader that plays the app server.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { writeTree } from './files.js';

/** Builds differ in which files they have, and every file says which build it is of. */
export function filesOf(build) {
  const names = [
    'index',
    ...Array.from({ length: 40 }, (_, index) => `lib/${index % 4}/${index + (build % 5)}`),
  ];
  return Object.fromEntries(names.map((name) => [name, `${build}\n`.repeat(200)]));
}

export function warOf(build) {
  return Buffer.concat([
    Buffer.from(`${build}\n`),
    createHash('shake128', { outputLength: 600_000 }).update(String(build)).digest(),
  ]);
}

/** Moves `app/` and `app.bin` into a node's directory, as a careful operator would. */
export function deployBuild(node, build) {
  const scratch = fs.mkdtempSync(join(node.home, 'build-'));
  writeTree(join(scratch, 'app'), filesOf(build));
  writeTree(scratch, { 'app.bin': warOf(build) });
  fs.renameSync(join(scratch, 'app.bin'), node.path('app.bin'));
  if (node.has('app')) fs.renameSync(node.path('app'), join(scratch, 'old'));
  fs.renameSync(join(scratch, 'app'), node.path('app'));
}

export const buildOf = (app) => parseInt(fs.readFileSync(join(app, 'index'), 'utf8'), 10);

function tearIn(dir) {
  const war = fs.readFileSync(join(dir, 'app.bin'));
  if (!war.equals(warOf(parseInt(war.toString('latin1', 0, 10), 10))))
    return 'app.bin is not one whole build';
  const fd = fs.openSync(join(dir, 'app'), 'r');
  try {
    const app = `/proc/self/fd/${fd}`;
    const files = filesOf(buildOf(app));
    const present = fs
      .readdirSync(`${app}/`, { recursive: true })
      .filter((name) => !/^lib(\/\d)?$/.test(name));
    if (present.length !== Object.keys(files).length) return `app has ${present.length} files`;
    return present.find((name) => fs.readFileSync(join(app, name), 'utf8') !== files[name]);
  } catch (error) {
    return error.message;
  } finally {
    fs.closeSync(fd);
  }
}

/** Opens the deployments in `dir` over and over, on a thread of its own. */
export function startReader(dir, pauseMs = 2) {
  const worker = new Worker(new URL(import.meta.url), { workerData: { readerOf: dir, pauseMs } });
  const result = once(worker, 'message').then(([message]) => message);
  return {
    stop() {
      worker.postMessage('stop');
      return result.finally(() => worker.terminate());
    },
  };
}

if (!isMainThread && workerData?.readerOf) {
  const result = { reads: 0, absent: 0, torn: [] };
  setInterval(() => {
    try {
      const tear = tearIn(workerData.readerOf);
      result.reads += 1;
      if (tear) result.torn.push(tear);
    } catch (error) {
      if (error.code !== 'ENOENT') throw error;
      result.absent += 1;
    }
  }, workerData.pauseMs);
  parentPort.once('message', () => parentPort.postMessage(result));
}
