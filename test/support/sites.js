import { isDeepStrictEqual } from 'node:util';
import { until } from './agents.js';
import { startProxy } from './proxy.js';

/** Clusters that are sites of each other. Every link between two of them goes through a proxy. */
export class Sites {
  clusters = {};
  links = [];

  /** `sizes` has the number of nodes of each site. They are named `lon1`, `lon2` and so on. */
  constructor(newCluster, sizes, config = {}) {
    for (const [name, size] of Object.entries(sizes)) {
      const site = { name, remotes: [], ...config.site };
      const cluster = newCluster({ ...config, site }, Object.values(this.clusters)[0]?.secret);
      for (let number = 1; number <= size; number++) cluster.add(`${name}${number}`);
      this.clusters[name] = cluster;
    }
  }

  get nodes() {
    return Object.values(this.clusters).flatMap(({ nodes }) => nodes);
  }

  /** Has `from` send to `to`, by way of the `gateways`. */
  async send(from, to, { gateways = this.clusters[to].nodes, delayMs } = {}) {
    const proxies = await Promise.all(gateways.map(({ listen }) => startProxy(listen, delayMs)));
    this.links.push(...proxies);
    this.clusters[from].cleanups.push(() => proxies.forEach((proxy) => proxy.close()));
    this.clusters[from].config.site.remotes.push({ name: to, peers: proxies.map(({ address }) => address) });
  }

  async connectAll(options) {
    const names = Object.keys(this.clusters);
    for (const from of names) for (const to of names) if (from !== to) await this.send(from, to, options);
  }

  /** The first node of each site becomes its master. */
  async start() {
    await Promise.all(
      Object.values(this.clusters).map(async ({ nodes: [first, ...others] }) => {
        await first.start();
        await Promise.all(others.map((node) => node.start()));
      }),
    );
  }

  cut = () => this.links.forEach((proxy) => proxy.cut());
  heal = () => this.links.forEach((proxy) => proxy.heal());

  get bytesSent() {
    return this.links.reduce((sum, proxy) => sum + proxy.bytesToTarget + proxy.bytesFromTarget, 0);
  }

  /** Every running node holds `files`, and no site has anything left to send. */
  async converged(files) {
    const nodes = this.nodes.filter(({ running }) => running);
    await until(async () => {
      const statuses = await Promise.all(nodes.map((node) => node.status()));
      const sent = ({ state, queue }) => state === 'incoming' || (state === 'online' && queue === 0);
      const calm = statuses.every(
        ({ state, sites }) => state === 'in-sync' && sites.length > 0 && sites.every(sent),
      );
      if (calm && nodes.every((node) => isDeepStrictEqual(node.files(), files))) return true;
      const shown = statuses.map(({ node, sites, problems }, index) => [
        node,
        sites,
        problems,
        nodes[index].files(),
      ]);
      throw new Error(JSON.stringify(shown).slice(0, 4000));
    });
  }
}

/** Resolves to the status of another site, once that passes `check`. */
export const remoteOf = (node, name, check = () => true) =>
  until(async () => {
    const remote = (await node.status()).sites.find((site) => site.name === name);
    if (remote && check(remote)) return remote;
    throw new Error(JSON.stringify(remote));
  });
