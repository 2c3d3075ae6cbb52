// npm run bench [-- --runs 3 --only join10k,war --without syncthing]. See docs/performance.md.
import { spawnSync } from 'node:child_process';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { Cluster } from '../test/support/agents.js';
import { alone } from './alone.js';
import { compared } from './compared.js';
import { contenders } from './contenders.js';
import { median } from './measure.js';

const { values: options } = parseArgs({
  options: {
    runs: { type: 'string', default: '3' },
    only: { type: 'string' },
    without: { type: 'string', default: '' },
  },
});
const known = [...Object.keys(compared), ...Object.keys(alone)];
const wanted = options.only?.split(',') ?? known;
const names = Object.keys(contenders).filter((name) => !options.without.split(',').includes(name));
const isMissing = (program) => spawnSync(program, ['-V']).error !== undefined;
for (const name of wanted.some((key) => key in compared) ? names : []) {
  const missing = contenders[name].needs.find(isMissing);
  if (missing) refuse(`install ${missing}, or pass --without ${name}`);
}
if (wanted.some((name) => !known.includes(name))) refuse(`--only takes ${known.join(', ')}`);

function refuse(message) {
  console.error(message);
  process.exit(2);
}

// Removing many files slows the next ones that ext4 creates, so all folders stay until the end.
const clusters = [];

async function inClusters(work) {
  const first = clusters.length;
  try {
    return await work(() => clusters[clusters.push(new Cluster()) - 1]);
  } finally {
    for (const cluster of clusters.slice(first)) await cluster.stop();
  }
}

const figure = (value) =>
  value === undefined || Number.isNaN(value) ? '' : String(Number(value.toPrecision(3)));
const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);

try {
  console.log(
    `${cpus().length} × ${cpus()[0].model}, Node ${process.version}; medians of ${options.runs} runs\n`,
  );
  const titles = names.map((name) => contenders[name].title);
  const rivals = names.filter((name) => name !== 'deploysync');
  const heads = ['Work', ...titles, ...rivals.map((name) => `× ${contenders[name].title}`)];
  row(...heads);
  row(...heads.map(() => '---'));
  for (const [key, { work, without = [], once = [] }] of Object.entries(compared)) {
    if (!wanted.includes(key)) continue;
    const results = {};
    // The contenders take turns, so that a slow minute of the machine hits all of them.
    for (let run = 0; run < Number(options.runs); run++) {
      for (const name of names.filter(
        (each) => !without.includes(each) && !(run > 0 && once.includes(each)),
      )) {
        const figures = await inClusters((fresh) =>
          work((fill, settings) => contenders[name].start(fresh(), fill, settings), fresh()),
        );
        for (const [label, value] of Object.entries(figures))
          ((results[label] ??= {})[name] ??= []).push(value);
      }
    }
    for (const [label, byName] of Object.entries(results)) {
      const of = (name) => byName[name] && median(byName[name]);
      row(label, ...[...names.map(of), ...rivals.map((name) => of('deploysync') / of(name))].map(figure));
    }
  }
  console.log();
  row('deploysync alone, one run', 'Figure');
  row('---', '---');
  for (const [key, work] of Object.entries(alone)) {
    if (!wanted.includes(key)) continue;
    for (const [label, value] of Object.entries(await inClusters((fresh) => work(fresh()))))
      row(label, figure(value));
  }
} finally {
  for (const cluster of clusters) await cluster.close();
}
