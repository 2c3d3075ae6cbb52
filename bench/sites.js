// What a long link costs between two sites.
import { Cluster, until } from '../test/support/agents.js';
import { Sites } from '../test/support/sites.js';
import { smallFiles } from './content.js';
import { median, repeat, seconds } from './measure.js';

const FILES = 10_000;

async function across(home, roundTripMs) {
  const newCluster = (config, secret) => {
    const cluster = new Cluster(config, secret);
    home.cleanups.push(() => cluster.close());
    return cluster;
  };
  const sites = new Sites(newCluster, { lon: 1, nyc: 2 });
  await sites.send('lon', 'nyc', { delayMs: roundTripMs / 2 });
  const [lon, ...nyc] = sites.nodes;
  lon.write({ file: 'first' });
  await sites.start();
  await sites.converged({ file: 'first' });

  await lon.cli('site', 'offline');
  const build = lon.cluster.build({});
  smallFiles(build, FILES);
  await lon.cli('deploy', `${build}/site`);
  const before = sites.bytesSent;
  const transfer = await seconds(async () => {
    await lon.request('/sites/online', { method: 'POST' });
    await until(() => nyc.every((node) => node.has('site')), 600_000, 5);
  });
  const ratio = (sites.bytesSent - before) / (await lon.status()).content.bytes;
  const saves = await repeat(11, async (run) => {
    await until(async () => (await lon.status()).sites[0].queue === 0);
    return seconds(async () => {
      lon.write({ 'site/saved': `save ${run}` });
      await until(() => nyc.every((node) => node.read('site/saved') === `save ${run}`), 60_000, 5);
    });
  });
  await Promise.all(sites.nodes.map((node) => node.stop()));
  const link = `a round trip of ${roundTripMs} ms`;
  return {
    [`10,000 files to a site of two nodes, ${link}, s`]: transfer,
    [`bytes on the link for each byte of content, ${link}`]: ratio,
    [`a save among them, ${link}, s`]: median(saves),
  };
}

export const acrossSites = async (home) => ({ ...(await across(home, 0)), ...(await across(home, 100)) });
