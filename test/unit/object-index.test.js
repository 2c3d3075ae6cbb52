import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ObjectIndex } from '../../dist/src/repository/store/object-index.js';
import { memoryDatabase } from '../simulation/memory-database.js';

/** Every four share the prefix that memory knows them by. */
const hashOf = (number) =>
  (((number >> 2) * 0x01000193) % 2 ** 32)
    .toString(16)
    .padStart(8, '0')
    .padEnd(64, `${number % 4}`);
const ALL = Array.from({ length: 3000 }, (_, number) => hashOf(number));
const run = fc
  .tuple(fc.nat(ALL.length), fc.nat(1500))
  .map(([from, length]) => ALL.slice(from, from + length));
const step = fc.record({ act: fc.constantFrom('add', 'remove', 'reopen'), hashes: run, fails: fc.boolean() });

test('the index agrees with a map, through failed writes, restarts and the locations of earlier formats', () => {
  fc.assert(
    fc.property(run, fc.array(step, { maxLength: 8 }), (earlier, steps) => {
      const database = memoryDatabase({});
      const model = new Map(earlier.map((hash) => [hash, [hash, 0, 0, 1, 'b']]));
      database.transaction(() =>
        model.forEach((location, hash) => database.table('objects').put(hash, location)),
      );
      let failing = false;
      const transaction = (write) =>
        database.transaction(() => {
          write();
          if (failing) throw new Error('the disk is full');
        });
      const open = () => new ObjectIndex({ ...database, transaction });
      let index = open();
      for (const [pack, { act, hashes, fails }] of steps.entries()) {
        const locations = hashes.map((hash, offset) => [hash, pack + 1, offset, 1, 'b']);
        const write = () => (act === 'add' ? index.add(locations) : index.remove(hashes));
        failing = fails;
        if (act === 'reopen') index = open();
        else if (fails) expect(write).toThrow('the disk is full');
        else {
          write();
          for (const location of locations) model[act === 'add' ? 'set' : 'delete'](location[0], location);
        }
      }
      expect(ALL.map((hash) => index.get(hash)).join(';')).toBe(ALL.map((hash) => model.get(hash)).join(';'));
      expect([...index.values()].sort().join(';')).toBe([...model.values()].sort().join(';'));
    }),
    { numRuns: 30 },
  );
});
