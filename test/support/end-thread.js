// Preloaded into an agent. It ends the first worker thread in the middle of its work, and logs each start and exit.
import { syncBuiltinESMExports } from 'node:module';
import os from 'node:os';
import threads from 'node:worker_threads';

// With two cores, only a far larger file gets the thread.
os.availableParallelism = () => 4;

let messages = 0;
threads.Worker = class extends threads.Worker {
  constructor(...args) {
    super(...args);
    console.log('thread started');
    this.on('message', () => ++messages === 10 && this.terminate());
    this.on('exit', () => console.log('thread exited'));
  }
};
syncBuiltinESMExports();
