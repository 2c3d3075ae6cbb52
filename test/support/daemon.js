import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { until } from './agents.js';

/** A server in the foreground. `isUp` says when it answers. */
export class Daemon {
  output = '';

  constructor(command, args, isUp, options = {}) {
    Object.assign(this, { command, args, isUp, options });
  }

  get running() {
    return this.process?.exitCode === null && this.process.signalCode === null;
  }

  async start() {
    this.output = '';
    this.process = spawn(this.command, this.args, {
      ...this.options,

      stdio: ['ignore', 'pipe', 'pipe'],
    });
    await once(this.process, 'spawn');
    for (const stream of [this.process.stdout, this.process.stderr])
      stream.on('data', (chunk) => (this.output += chunk));
    this.exited = once(this.process, 'close');
    await until(() => !this.running || this.isUp(), 90_000, 100);
    if (!this.running) throw new Error(`${this.command} ended: ${this.output}`);
    return this;
  }

  async stop(signal = 'SIGTERM') {
    if (this.running) this.process.kill(signal);
    await this.exited;
  }
}
