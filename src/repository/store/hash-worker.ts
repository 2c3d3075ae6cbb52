// The program of the thread that `HashThread` starts.
import { parentPort } from 'node:worker_threads';
import { codeOf, messageOf } from '../../base/errors.js';
import { startJob, type Answer, type Order, type Step } from './hash-jobs.js';

const jobs = new Map<number, Step>();

function perform({ job, start, block }: Order): Answer {
  if (!block) {
    jobs.delete(job);
    return {};
  }
  try {
    if (start) jobs.set(job, startJob(start.name, start.args));
    const step = jobs.get(job);
    return step ? { memory: block.memory, result: step(Buffer.from(block.memory, 0, block.length)) } : {};
  } catch (error) {
    return { failure: { code: codeOf(error), message: messageOf(error) } };
  }
}

parentPort?.on('message', (order: Order) => {
  const answer = perform(order);
  parentPort?.postMessage(answer, answer.memory && [answer.memory]);
});
