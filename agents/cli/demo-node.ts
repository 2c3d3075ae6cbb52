import { spawn, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { DeploysyncError } from '../../src/base/errors.js';

/** One agent of the demo, as a process of its own on ports that the system picks. */
export class DemoNode {
  readonly dir: string;
  listen = '';
  url = '';
  #process?: ChildProcess;

  constructor(
    readonly name: string,
    private readonly root: string,
  ) {
    this.dir = join(root, name, 'webapps');
    mkdirSync(this.dir, { recursive: true });
  }

  async start(peers: readonly DemoNode[]): Promise<void> {
    const main = fileURLToPath(new URL('main.js', import.meta.url));
    const flags = {
      dir: this.dir,
      name: this.name,
      'secret-file': join(this.root, 'secret'),
      listen: '127.0.0.1:0',
      http: '127.0.0.1:0',
      peers: peers.map((peer) => peer.listen).join(),
    };
    // The user's own DEPLOYSYNC_* variables may point at a real cluster.
    const env = Object.fromEntries(
      Object.entries(process.env).filter(([name]) => !name.startsWith('DEPLOYSYNC_')),
    );
    const child = spawn(
      process.execPath,
      [main, 'agent', ...Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`)],
      { env, stdio: ['ignore', 'pipe', 'inherit'] },
    );
    this.#process = child;
    await new Promise<void>((resolve, reject) => {
      child.once('exit', () =>
        reject(new DeploysyncError('failed', `the demo's agent ${this.name} did not start`)),
      );
      createInterface(child.stdout).on('line', (line) => {
        const { msg, listen, http } = (line.startsWith('{') ? JSON.parse(line) : {}) as {
          msg?: string;
          listen: string;
          http: string;
        };
        if (msg !== 'started') return;
        [this.listen, this.url] = [listen, http];
        resolve();
      });
    });
  }

  async stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<void> {
    const child = this.#process;
    if (child?.exitCode !== null || child.signalCode !== null) return;
    child.kill(signal);
    await once(child, 'exit');
  }
}
