import { hash } from 'node:crypto';
import { closeSync, existsSync, openSync, realpathSync, rmSync, statSync } from 'node:fs';
import { connect, createServer, type Server } from 'node:net';
import { join } from 'node:path';
import { codeOf, DeploysyncError } from '../base/errors.js';

// A lock is a listening socket: the kernel frees it when its process dies, however that happens.

/** A socket's path ends at about 100 bytes, which a descriptor gets round. */
function socketIn(directory: string): { address: string; done(): void } {
  if (!existsSync('/proc/self/fd')) return { address: join(directory, 'lock'), done: () => undefined };
  const fd = openSync(directory, 'r');
  return { address: `/proc/self/fd/${fd}/lock`, done: () => closeSync(fd) };
}

/** Linux has sockets with no file, so the content directory can be locked without putting one there. */
function abstractSocketFor(directory: string): string | null {
  if (process.platform !== 'linux' || !existsSync(directory)) return null;
  const { dev, ino } = statSync(directory);
  return `\0deploysync-${hash('sha256', `${dev} ${ino} ${realpathSync(directory)}`)}`;
}

function answers(address: string): Promise<boolean> {
  return new Promise((resolve) => {
    const socket = connect(address, () => {
      socket.destroy();
      resolve(true);
    });
    socket.on('error', (error) => resolve(codeOf(error) === 'EAGAIN'));
  });
}

function listen(address: string): Promise<Server> {
  return new Promise((resolve, reject) => {
    const server = createServer((socket) => socket.destroy());
    server.on('error', reject).listen(address, () => resolve(server.unref()));
  });
}

function inUse(what: string, directory: string): DeploysyncError {
  return new DeploysyncError(
    'in-use',
    `another agent is using the ${what} directory ${directory}; stop it, or give this one its own`,
  );
}

/** Changes nothing on disk. */
export async function refuseIfLocked(stateDirectory: string, contentDirectory: string): Promise<void> {
  if (existsSync(stateDirectory)) {
    const socket = socketIn(stateDirectory);
    const held = await answers(socket.address);
    socket.done();
    if (held) throw inUse('state', stateDirectory);
  }
  const content = abstractSocketFor(contentDirectory);
  if (content && (await answers(content))) throw inUse('content', contentDirectory);
}

/** Both directories must exist. Resolves to the function that unlocks them. */
export async function lockDirectories(
  stateDirectory: string,
  contentDirectory: string,
): Promise<() => Promise<void>> {
  const socket = socketIn(stateDirectory);
  const servers: Server[] = [];
  const unlock = async () => {
    await Promise.all(servers.map((server) => new Promise((resolve) => server.close(resolve))));
    socket.done();
  };
  try {
    // These settle a race between two agents that start at once; the file is for other network namespaces.
    for (const address of [stateDirectory, contentDirectory].map(abstractSocketFor))
      if (address) servers.push(await listen(address));
    if (await answers(socket.address)) throw inUse('state', stateDirectory);
    rmSync(socket.address, { force: true });
    servers.push(await listen(socket.address));
    return unlock;
  } catch (error) {
    await unlock();
    throw codeOf(error) === 'EADDRINUSE' ? inUse('state', stateDirectory) : error;
  }
}
