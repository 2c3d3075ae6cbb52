import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { apiToken, newSecret } from '../../src/cluster/transport/secret.js';
import type { Status } from '../../src/http/status.js';
import { DeploysyncError } from '../../src/base/errors.js';
import type { Decision } from '../../src/repository/index/decision-log.js';
import type { KeptEntry } from '../../src/repository/store/kept.js';
import { Client } from './client.js';
import { DemoNode } from './demo-node.js';
import { whyNotInSync } from './wait.js';

const STEP_LIMIT_MS = 30_000;

async function tell(
  root: string,
  nodes: [DemoNode, DemoNode, DemoNode],
  token: string,
  signal: AbortSignal,
): Promise<void> {
  const [one, two, three] = nodes;
  const get = <Body>(node: DemoNode, path: string) =>
    new Client(new URL(node.url), token).json<Body>('GET', path);
  const status = (node: DemoNode) => get<Status>(node, '/status');
  const holds = (node: DemoNode, path: string, bytes: Buffer) =>
    existsSync(join(node.dir, path)) && readFileSync(join(node.dir, path)).equals(bytes);
  let stepStartMs = 0;
  const step = (text: string) => {
    console.log(`\n${text}`);
    stepStartMs = performance.now();
  };
  const check = async (claim: string, test: () => boolean | Promise<boolean>) => {
    while (!(await test())) {
      signal.throwIfAborted();
      if (performance.now() - stepStartMs > STEP_LIMIT_MS)
        throw new DeploysyncError('failed', `the demo failed: it is not true that ${claim}`);
      await sleep(10);
    }
    console.log(`   ✓ ${claim} (${Math.round(performance.now() - stepStartMs)} ms)`);
  };
  const inSync = async (count: number) => {
    const seen = await status(two);
    return (
      whyNotInSync(seen) === null && seen.members.filter(({ state }) => state === 'in-sync').length === count
    );
  };

  step(`1. Start three agents in ${root}`);
  await one.start([]);
  await Promise.all([two.start([one]), three.start([one])]);
  await check('all three are connected and follow one master', () => inSync(3));

  step('2. Deploy: move shop.war and site/ into the directory of web-2');
  const [war, page] = [randomBytes(2_000_000), Buffer.from('<h1>version 1</h1>\n')];
  mkdirSync(join(root, 'site'));
  writeFileSync(join(root, 'site/index.html'), page);
  writeFileSync(join(root, 'shop.war'), war);
  for (const name of ['site', 'shop.war']) renameSync(join(root, name), join(two.dir, name));
  await check('all three directories hold both', () =>
    nodes.every((node) => holds(node, 'shop.war', war) && holds(node, 'site/index.html', page)),
  );

  step('3. Stop web-3, and remove shop.war on web-1');
  await three.stop();
  rmSync(join(one.dir, 'shop.war'));
  await check(
    'it is gone from web-2, while the stopped web-3 still has it',
    () => !existsSync(join(two.dir, 'shop.war')) && holds(three, 'shop.war', war),
  );

  step('4. Start web-3 again: its old copy must not bring the app back');
  await three.start([one]);
  await check(
    'shop.war is on no node',
    async () => (await inSync(3)) && nodes.every((node) => !existsSync(join(node.dir, 'shop.war'))),
  );
  const rejection = async () =>
    (await get<{ decisions: Decision[] }>(two, '/decisions')).decisions.find(
      ({ kind, accepted }) => kind === 'reincarnation' && !accepted,
    );
  await check('the master rejected its reincarnation', async () => (await rejection()) !== undefined);
  console.log(`     because ${(await rejection())?.reason ?? ''}`);
  await check('web-3 kept the rejected bytes', async () =>
    (await get<{ kept: KeptEntry[] }>(three, '/kept')).kept.some(({ size }) => size === war.length),
  );

  const { master: masterName } = await status(two);
  const master = nodes.find(({ name }) => name === masterName) ?? one;
  const [writer = two, reader = three] = nodes.filter((node) => node !== master);
  step(`5. Kill the master, ${master.name}, with SIGKILL, and edit site/index.html on ${writer.name}`);
  await master.stop('SIGKILL');
  const edited = Buffer.from('<h1>version 2</h1>\n');
  writeFileSync(join(writer.dir, 'site/index.html'), edited);
  await check(`a new master took over, and ${reader.name} has the edit`, () =>
    holds(reader, 'site/index.html', edited),
  );

  step(`6. Start ${master.name} again`);
  await master.start([writer]);
  await check('it has caught up', async () => holds(master, 'site/index.html', edited) && (await inSync(3)));
}

export async function runDemo(keep: boolean): Promise<void> {
  const root = mkdtempSync(join(tmpdir(), 'deploysync-demo-'));
  const secret = newSecret();
  writeFileSync(join(root, 'secret'), `${secret}\n`, { mode: 0o600 });
  const nodes: [DemoNode, DemoNode, DemoNode] = [
    new DemoNode('web-1', root),
    new DemoNode('web-2', root),
    new DemoNode('web-3', root),
  ];
  const interrupt = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => interrupt.abort());
  try {
    await tell(root, nodes, apiToken(secret), interrupt.signal);
    if (!keep)
      return console.log(
        '\nAll checks passed. To try your own changes, run the demo with --keep (npm run demo -- --keep).',
      );
    console.log(
      '\nAll checks passed. Change any of these directories, and watch the others. Ctrl-C ends the demo.\n',
    );
    for (const { dir, url } of nodes) console.log(`   ${dir}   deploysync status --url ${url}`);
    console.log(`\nThe status page is at ${nodes[0].url}/, and on the other two.`);
    console.log(`Its actions take the token ${apiToken(secret)}`);
    for (;;) await sleep(60_000, undefined, { signal: interrupt.signal });
  } catch (error) {
    if (!interrupt.signal.aborted) throw error;
  } finally {
    await Promise.all(nodes.map((node) => node.stop()));
    rmSync(root, { recursive: true, force: true });
  }
}
