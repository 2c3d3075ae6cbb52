import fs from 'node:fs';

export async function seconds(work) {
  const startMs = performance.now();
  await work();
  return (performance.now() - startMs) / 1000;
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

export async function repeat(times, work) {
  const results = [];
  for (let run = 0; run < times; run++) results.push(await work(run));
  return results;
}

const procField = (pid, file, name) =>
  Number(new RegExp(`^${name}:\\s+(\\d+)`, 'm').exec(fs.readFileSync(`/proc/${pid}/${file}`, 'utf8'))?.[1]);

/** Leaves out mapped files, which the kernel can take back. */
export const anonymousMB = (pid) => (procField(pid, 'status', 'RssAnon') * 1024) / 1e6;

export const bytesRead = (pid) => procField(pid, 'io', 'rchar');

export function cpuSeconds(pid) {
  const threads = fs.readdirSync(`/proc/${pid}/task`);
  return (
    threads.reduce(
      (sum, thread) => sum + parseInt(fs.readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8'), 10),
      0,
    ) / 1e9
  );
}

/** Samples a process's memory every 20 ms. Returns the function that stops, and gives the peak. */
export function watchPeak(pid) {
  let peak = 0;
  const timer = setInterval(
    () => fs.existsSync(`/proc/${pid}`) && (peak = Math.max(peak, anonymousMB(pid) || 0)),
    20,
  ).unref();
  return () => {
    clearInterval(timer);
    return peak;
  };
}
