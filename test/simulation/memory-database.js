/** A `Database` over maps that outlive a simulated process. `guard` throws once that process is dead. */
export function memoryDatabase(tables, { guard = () => {}, committed = () => {} } = {}) {
  const reloads = [];
  let undo = null;
  const database = {
    table(name, codec) {
      const rows = (tables[name] ??= new Map());
      const decode = (text) => (codec ? codec.decode(JSON.parse(text)) : JSON.parse(text));
      const write = (key, text) => {
        if (!undo) throw new Error(`a write to ${name} outside a transaction`);
        undo.push([rows, key, rows.get(key)]);
        if (text === undefined) rows.delete(key);
        else rows.set(key, text);
      };
      const sorted = (wanted) =>
        [...rows.keys()]
          .filter(wanted)
          .sort()
          .map((key) => decode(rows.get(key)));
      return {
        get: (key) => (rows.has(key) ? decode(rows.get(key)) : undefined),
        has: (key) => rows.has(key),
        put: (key, value) => write(key, JSON.stringify(codec ? codec.encode(value) : value)),
        delete: (key) => write(key),
        clear: () => [...rows.keys()].forEach((key) => write(key)),
        children: (parent) => sorted((key) => key.slice(0, Math.max(0, key.lastIndexOf('/'))) === parent),
        values: ({ reverse } = {}) => (reverse ? sorted(() => true).reverse() : sorted(() => true)),
        snapshot() {
          const { children, values } = memoryDatabase({ [name]: new Map(rows) }).table(name, codec);
          return { children, values, close() {} };
        },
      };
    },
    transaction(work) {
      if (undo) return work();
      guard();
      undo = [];
      try {
        work();
      } catch (error) {
        for (const [rows, key, text] of undo.reverse()) {
          if (text === undefined) rows.delete(key);
          else rows.set(key, text);
        }
        reloads.forEach((reload) => reload());
        throw error;
      } finally {
        undo = null;
      }
      committed();
    },
    onAbort: (reload) => reloads.push(reload),
  };
  return database;
}
