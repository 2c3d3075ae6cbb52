// Preloaded into an agent. It ends the first worker thread in the middle of its work, and logs each start and exit.
import { syncBuiltinESMExports } from 'node:module';
import threads from 'node:worker_threads';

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
