// `npm run simulate -- 0 10000` runs a range of seeds; `npm run simulate -- 17` tells the story of one.
// With --gated the nodes have hooks and health checks; --sites makes several clusters; --policies varies the merge policies;
// --apart starts the nodes in groups that each found a history; --releases steers builds through any mix of servers;
// --uploads does that while every node takes uploads.
import { parseArgs } from 'node:util';
import { releases } from './releases.js';
import { simulate } from './simulate.js';
import { uploads } from './uploads.js';

const { values, positionals } = parseArgs({
  options: {
    gated: { type: 'boolean' },
    sites: { type: 'boolean' },
    policies: { type: 'boolean' },
    apart: { type: 'boolean' },
    releases: { type: 'boolean' },
    uploads: { type: 'boolean' },
  },
  allowPositionals: true,
});
const [first = 0, end] = positionals.map(Number);
let [failed, revisions] = [0, 0];
for (let seed = first; seed < (end ?? first + 1); seed++) {
  const result = await simulate(seed, {
    ...values,
    story: values.uploads ? uploads : values.releases && releases,
    print: end === undefined ? console.log : undefined,
  });
  revisions += result.revisions;
  if (result.failures.length === 0) continue;
  failed += 1;
  console.log(`seed ${seed}: ${result.failures.join('; ').slice(0, end === undefined ? undefined : 200)}`);
}
console.log(`${(end ?? first + 1) - first} seeds, ${revisions} revisions, ${failed} seeds failed`);
process.exitCode = failed === 0 ? 0 : 1;
