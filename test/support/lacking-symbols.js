// Preloaded into an agent, whose C library then lacks the functions that LACKS names. All others are real.
import { createRequire } from 'node:module';

const koffi = createRequire(import.meta.url)('koffi');
const { load } = koffi;
const lacking = new RegExp(`\\b(${process.env.LACKS.split(',').join('|')})\\(`);
koffi.load = (...args) => {
  const library = load(...args);
  return { func: (prototype) => library.func(prototype.replace(lacking, 'no_such_$1(')) };
};
