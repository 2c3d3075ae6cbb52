import type { AddressInfo, Server } from 'node:net';
import { joinAddress, splitAddress } from '../src/cluster/transport/network.js';
import { causeOf, codeOf } from '../src/base/errors.js';
import { configError } from './config/config-error.js';

const CAUSES: Record<string, string> = {
  EADDRINUSE: 'address in use; stop the other program or set',
  EADDRNOTAVAIL: 'no interface has that address; correct',
  EACCES: 'permission denied; choose a port above 1023 with',
  ENOTFOUND: 'no such host; correct',
};

/** Resolves to the address with the port that was bound, which differs if port 0 was asked for. */
export function listen(server: Server, address: string, flag: string): Promise<string> {
  const { host, port } = splitAddress(address);
  return new Promise((resolve, reject) => {
    // It stays attached: an error in accepting, such as too many open files, must not end the process.
    server.on('error', (error) =>
      reject(
        configError(
          `cannot listen on ${address}: ${CAUSES[codeOf(error) ?? ''] ?? `${causeOf(error)}; check`} ${flag}`,
        ),
      ),
    );
    server.listen(port, host, () => resolve(joinAddress(host, (server.address() as AddressInfo).port)));
  });
}
