// `npm run search -- 3` tries every order of events on mixes of three servers, and `-- 4` of four.
import { search } from './search.js';

const MIXES = {
  3: ['ggg', 'ggb', 'bgg', 'bgb', 'bbb', 'sgg', 'gsb', 'ssb', 'sss', 'ugb', 'ubu', 'usg', 'uuu'],
  4: ['gggg', 'gggb', 'bggb', 'gsbu'],
};
// Two batches of two, an abort and a partition together have too many states.
const SETTINGS = [
  { batchSize: 1, aborts: true, faults: 1 },
  { batchSize: 1, maxFailures: 1, canary: 1, faults: 1 },
  { batchSize: 2, maxFailures: 1, canary: 1, aborts: true },
];

let [searches, total, failed] = [0, 0, 0];
for (const servers of MIXES[process.argv[2] ?? 3]) {
  for (const settings of SETTINGS) {
    const { states, broken } = search({ servers, ...settings });
    [searches, total] = [searches + 1, total + states];
    if (broken === null) continue;
    failed += 1;
    console.log(`${servers} ${JSON.stringify(settings)}: ${broken}`);
  }
}
console.log(`${searches} searches, ${total} states, ${failed} broke a rule`);
process.exitCode = failed === 0 ? 0 : 1;
