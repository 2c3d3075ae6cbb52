import type { Database, Table, TableName } from './database.js';

const ROWS_PER_PAGE = 1000;

/** A table that holds one list. Written as one value, a long list would be in memory three times over. */
export class PagedList<Row> {
  readonly #pages: Table<Row[]>;

  constructor(database: Database, name: TableName) {
    this.#pages = database.table(name);
  }

  /** Call inside a transaction. */
  replace(rows: Iterable<Row>): void {
    this.#pages.clear();
    let page: Row[] = [];
    let number = 0;
    const write = () => this.#pages.put(String(number++).padStart(9, '0'), page);
    for (const row of rows) {
      if (page.push(row) < ROWS_PER_PAGE) continue;
      write();
      page = [];
    }
    if (page.length > 0) write();
  }

  *rows(): Generator<Row> {
    for (const page of this.#pages.values()) yield* page;
  }
}
