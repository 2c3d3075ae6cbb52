// Two replicas that have gone apart, for property tests.
import fc from 'fast-check';

export const live = (item) => item && !item.removed;
export const contentOf = (item) => (live(item) ? (item.hash ?? 'directory') : undefined);
export const contents = ({ records }) =>
  Object.fromEntries(
    [...records].filter(([, item]) => live(item)).map(([path, item]) => [path, contentOf(item)]),
  );

/** Plays a user's edits on a copy of a replica, under the term `term`. */
export function edited(base, term, edits) {
  const records = new Map(base.records);
  for (const [index, { action, path, content, timestamp }] of edits.entries()) {
    const put = (at, more) =>
      records.set(at, {
        relativePath: at,
        directory: false,
        removed: false,
        timestamp,
        originatingNode: term,
        version: `${term}-${index + 1}`,
        ...more,
      });
    if (action === 'purge') {
      for (const [at, item] of records) if (item.removed) records.delete(at);
      continue;
    }
    for (const [at, item] of records)
      if (live(item) && `${at}/`.startsWith(`${path}/`))
        put(at, { removed: true, directory: item.directory });
    if (action === 'remove') continue;
    for (let above = path; (above = above.split('/').slice(0, -1).join('/'));)
      if (contentOf(records.get(above)) !== 'directory') put(above, { directory: true });
    put(path, { hash: content });
  }
  return { records, seen: { ...base.seen, [term]: edits.length } };
}

const edits = fc.array(
  fc.record({
    action: fc.constantFrom('write', 'write', 'write', 'remove', 'remove', 'purge'),
    path: fc
      .tuple(fc.constantFrom('app', 'site'), fc.array(fc.constantFrom('x', 'y', 'x.y'), { maxLength: 2 }))
      .map((names) => names.flat().join('/')),
    content: fc.constantFrom('1', '2', '3', '4', '5', '6'),
    timestamp: fc.integer({ min: 1, max: 9 }),
  }),
  { maxLength: 6 },
);
export const sides = fc.tuple(edits, edits, edits).map(([common, left, right]) => {
  const base = edited({ records: new Map(), seen: {} }, 'c', common);
  return { base, ours: edited(base, 'a', left), theirs: edited(base, 'b', right) };
});
export const conflictScope = fc.constantFrom('deployment', 'file');
