import fs from 'node:fs';
import { dirname } from 'node:path';
import { onTestFinished } from 'vitest';

/** Calls `write` with a count again and again, until the test ends or the returned function is called. */
export function keepWriting(everyMs, write) {
  let count = 0;
  const timer = setInterval(() => write(++count), everyMs);
  const stop = () => (clearInterval(timer), count);
  onTestFinished(stop);
  return stop;
}

/** Opens a file, writes to it and leaves it open. */
export function holdOpen(file, flags, text) {
  fs.mkdirSync(dirname(file), { recursive: true });
  let fd = fs.openSync(file, flags);
  const close = () => {
    if (fd !== undefined) fs.closeSync(fd);
    fd = undefined;
  };
  fs.writeSync(fd, text);
  onTestFinished(close);
  return { write: (more) => fs.writeSync(fd, more), close };
}

/** Points a symlink elsewhere in one step. */
export function flip(link, target) {
  fs.symlinkSync(target, `${link}.next`);
  fs.renameSync(`${link}.next`, link);
}

/** Runs `probe` as often as it can. `stop` returns what it has thrown. */
export function keepProbing(probe) {
  const faults = new Set();
  const stop = keepWriting(1, () => {
    try {
      probe();
    } catch (error) {
      faults.add(error.message);
    }
  });
  return () => (stop() > 0 ? [...faults] : ['it never ran']);
}
