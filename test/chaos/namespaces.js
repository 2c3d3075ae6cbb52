import { execFileSync, spawnSync } from 'node:child_process';

const ip = (...args) => execFileSync('ip', args, { stdio: 'pipe' });

/** Whether this process may make network namespaces and filter in them. */
export function canIsolate() {
  return (
    process.getuid() === 0 &&
    spawnSync('unshare', ['-n', 'sh', '-c', 'ip link add name hub type bridge && nft add table ip t'])
      .status === 0
  );
}

/**
 * Gives each node a network namespace of its own, on a bridge in this process's namespace, which
 * must itself be a private one. Partitions are nftables rules that drop packets.
 */
export function isolate(cluster) {
  ip('link', 'set', 'lo', 'up');
  ip('link', 'add', 'hub', 'type', 'bridge');
  ip('address', 'add', `${cluster.subnet}.254/24`, 'dev', 'hub');
  ip('link', 'set', 'hub', 'up');
  const spaceOf = (node) => `deploysync-${process.pid}-${node.name}`;
  for (const node of cluster.nodes) {
    const space = spaceOf(node);
    ip('netns', 'add', space);
    cluster.cleanups.push(() => void ip('netns', 'delete', space));
    ip('link', 'add', `to-${node.name}`, 'type', 'veth', 'peer', 'name', 'eth0', 'netns', space);
    ip('link', 'set', `to-${node.name}`, 'master', 'hub', 'up');
    ip('-n', space, 'address', 'add', `${node.host}/24`, 'dev', 'eth0');
    for (const device of ['eth0', 'lo']) ip('-n', space, 'link', 'set', device, 'up');
    node.options = { wrap: ['nsenter', `--net=/run/netns/${space}`] };
  }
  const nft = (node, script) =>
    execFileSync('ip', ['netns', 'exec', spaceOf(node), 'nft', '-f', '-'], { input: script });
  return {
    /** `to` stops hearing `from`. */
    block: (from, to) =>
      nft(
        to,
        `table ip chaos { chain input { type filter hook input priority 0; ip saddr ${from.host} drop; }; }\n`,
      ),
    heal: () => cluster.nodes.forEach((node) => nft(node, 'flush ruleset\n')),
  };
}
