import type { Database, Table, TableName } from './database.js';

const ROWS_PER_PAGE = 1000;

export function* pagesOf<Row>(rows: Iterable<Row>, size = ROWS_PER_PAGE): Generator<Row[]> {
  let page: Row[] = [];
  for (const row of rows) {
    if (page.push(row) < size) continue;
    yield page;
    page = [];
  }
  if (page.length > 0) yield page;
}

/** A table that holds one list. Written as one value, a long list would be in memory three times over. */
export class PagedList<Row> {
  readonly #pages: Table<Row[]>;

  constructor(database: Database, name: TableName) {
    this.#pages = database.table(name);
  }

  /** Call inside a transaction. */
  replace(rows: Iterable<Row>): void {
    this.#pages.clear();
    let number = 0;
    for (const page of pagesOf(rows)) this.#pages.put(String(number++).padStart(9, '0'), page);
  }

  *rows(): Generator<Row> {
    for (const page of this.#pages.values()) yield* page;
  }
}
