import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/**
 * A TCP proxy that counts bytes, and that can go silent as a broken network does. While it is `full`, it
 * takes no new connection. `delayMs` is for each way.
 */
export async function startProxy(target, delayMs = 0) {
  const sockets = new Set();
  const proxy = { connections: 0, bytesToTarget: 0, bytesFromTarget: 0, silent: false, onData: () => {} };
  const later = (run) => (delayMs > 0 ? setTimeout(run, delayMs) : run());
  const server = createServer({ noDelay: true }, (client) => {
    if (proxy.silent || proxy.full) return client.destroy();
    const number = ++proxy.connections;
    proxy.newestBytes = 0;
    const [host, port] = target.split(':');
    const upstream = connect({ host, port, noDelay: true });
    for (const [from, to, counter] of [
      [client, upstream, 'bytesToTarget'],
      [upstream, client, 'bytesFromTarget'],
    ]) {
      sockets.add(from);
      from.on('error', () => {});
      from.on('close', () => sockets.delete(from) && !proxy.silent && later(() => to.end()));
      from.on('data', (chunk) => {
        if (proxy.silent) return;
        proxy[counter] += chunk.length;
        if (number === proxy.connections) proxy.newestBytes += chunk.length;
        proxy.onData(chunk);
        if (delayMs > 0) setTimeout(() => to.write(chunk), delayMs);
        else if (!to.write(chunk)) {
          from.pause();
          to.once('drain', () => from.resume());
        }
      });
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const dropAll = () => sockets.forEach((socket) => socket.destroy());
  return Object.assign(proxy, {
    address: `127.0.0.1:${server.address().port}`,
    cut: () => void (proxy.silent = true),
    heal() {
      if (proxy.silent) dropAll();
      proxy.silent = false;
    },
    retarget(address) {
      target = address;
      dropAll();
    },
    close() {
      dropAll();
      server.close();
    },
  });
}
