// The work that the contenders do side by side.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { assertSame, debianJars, flushDisk, randomJars, smallFiles, warPair } from './content.js';
import { median, repeat, seconds } from './measure.js';

const seedFile = (dir) => fs.writeFileSync(join(dir, 'first.txt'), 'first');

function assertSynced({ source, targets }) {
  for (const target of targets) assertSame(source, target);
}

function joining(label, fill) {
  return async (start) => {
    const pair = await start(fill);
    flushDisk();
    const time = await seconds(pair.join);
    assertSynced(pair);
    return { [`${label} (s)`]: time };
  };
}

function deploying(label, entriesOf) {
  return async (start, cluster) => {
    const wars = warPair(entriesOf());
    const size = `${Math.round(wars[0].length / 2 ** 20)} MiB`;
    const deployBoth = async (pair) => {
      await pair.join();
      return repeat(2, async (index) => {
        const upload = join(cluster.root, 'upload');
        fs.writeFileSync(upload, wars[index]);
        flushDisk();
        await pair.settle();
        const before = await pair.wireBytes();
        const time = await seconds(() =>
          pair.change(() => fs.renameSync(upload, join(pair.source, 'shop.war')), 'shop.war'),
        );
        await pair.settle();
        const bytes = (await pair.wireBytes()) - before;
        assertSynced(pair);
        return { time, bytes };
      });
    };
    const [fresh, again] = await deployBoth(await start(seedFile));
    // deploysync's bytes are counted by a proxy, which would slow the timed run.
    const { bytes } =
      again.bytes !== 0 ? again : (await deployBoth(await start(seedFile, { countBytes: true })))[1];
    return {
      [`Move in ${label}, ${size} (s)`]: fresh.time,
      [`Redeploy ${label} with one entry grown (s)`]: again.time,
      [`Redeploy ${label}: on the wire (KB)`]: bytes / 1000,
    };
  };
}

function saving(label, fill) {
  return async (start) => {
    const trio = await start(fill, { count: 3 });
    await trio.join();
    flushDisk();
    const times = await repeat(11, async (index) => {
      await sleep(1200);
      return seconds(() =>
        trio.change(
          () => fs.writeFileSync(join(trio.source, 'site/index.html'), `version ${index}`),
          'site/index.html',
        ),
      );
    });
    await trio.settle();
    assertSynced(trio);
    return { [`${label} (s)`]: median(times) };
  };
}

function changingTwo(count) {
  const names = ['site/d0/d0/f0.html', 'site/d1/d50/f1000.html'];
  return async (start) => {
    const pair = await start((dir) => smallFiles(dir, count));
    await pair.join();
    flushDisk();
    const times = await repeat(5, async (index) => {
      await sleep(1200);
      const edit = () =>
        names.forEach((name) => fs.writeFileSync(join(pair.source, name), `version ${index}`));
      const time = await seconds(() => pair.change(edit, ...names));
      assertSynced(pair);
      return time;
    });
    return { [`Two files changed in a deployment of ${count.toLocaleString('en')} (s)`]: median(times) };
  };
}

const NODE_MODULES = fileURLToPath(new URL('../node_modules', import.meta.url));

/** `once` names the contenders that take too long to repeat. */
export const compared = {
  join10k: { work: joining('An empty node receives 10,000 files', (dir) => smallFiles(dir, 10_000)) },
  join100k: {
    work: joining('An empty node receives 100,000 files', (dir) => smallFiles(dir, 100_000)),
    once: ['syncthing'],
  },
  modules: {
    work: joining('An empty node receives a node_modules tree', (dir) =>
      execFileSync('cp', ['-a', NODE_MODULES, dir]),
    ),
    once: ['syncthing'],
  },
  war: { work: deploying('a WAR', () => randomJars(200)) },
  jars: { work: deploying("a WAR of Debian's jars", debianJars), once: ['syncthing'] },
  two2k: { work: changingTwo(2_000), once: ['syncthing'] },
  two20k: { work: changingTwo(20_000), once: ['syncthing'] },
  save: {
    work: saving('Save a small file, until three nodes hold it', (dir) => smallFiles(dir, 20)),
    without: ['rsync', 'ssh', 'floor'],
    once: ['deploysync', 'syncthing'],
  },
  save100k: {
    work: saving('The same beside 100,000 files', (dir) => smallFiles(dir, 100_000)),
    without: ['rsync', 'ssh', 'floor', 'syncthing'],
    once: ['deploysync'],
  },
};
