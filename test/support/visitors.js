import { Agent, get } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';

const VISITORS = 4;
const GAP_MS = 25;

/** The body of a 200, or else an error. Nothing is tried twice. */
function visit(url, agent) {
  return new Promise((resolve, reject) => {
    get(url, { agent, signal: AbortSignal.timeout(30_000) }, (response) => {
      let body = '';
      response.on('data', (chunk) => (body += chunk)).on('error', reject);
      response.on('end', () =>
        response.statusCode === 200 ? resolve(body) : reject(new Error(`HTTP ${response.statusCode}`)),
      );
    }).on('error', reject);
  });
}

/** Asks for `url` steadily until `stop`. Half of the visitors keep their connection open. */
export function startVisitors(url) {
  const [answers, failures] = [[], []];
  let stopped = false;
  const visitors = Array.from({ length: VISITORS }, async (_, index) => {
    const agent = new Agent({ keepAlive: index % 2 === 0 });
    for (; !stopped; await sleep(GAP_MS)) {
      await visit(url, agent).then(
        (body) => answers.push(body),
        (error) => failures.push(`${new Date().toISOString()} ${error.message}`),
      );
    }
    agent.destroy();
  });
  async function stop() {
    stopped = true;
    await Promise.all(visitors);
  }
  return { answers, failures, stop };
}
