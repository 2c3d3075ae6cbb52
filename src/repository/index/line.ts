import { LIMITS } from '../../base/limits.js';
import { sequenceOf, type Version } from '../version.js';
import { Cell, type Database, type Table } from './database.js';

/** A step in outline, or a run of steps that have been dropped. */
export interface Link {
  readonly id: Version;
  /** Null if it leads out of another history, where numbers mean something else. */
  readonly base: Version | null;
  /** Those that it gives a new version. Uploads and bookkeeping give none. */
  readonly deployments: readonly string[];
  readonly dropped?: boolean;
}

/** For each deployment, the number of the newest dropped step that gave it a new version. Nothing leads back past that. */
export interface Horizons {
  readonly named: readonly (readonly [deployment: string, number: number])[];
  readonly others: number;
}

/**
 * The line without the steps that are `going`. A run of dropped steps becomes one link, but ends at each of the
 * `anchors`, so that those can still be found on the line. What `cancels` moves no horizon.
 */
export function thinned(
  line: readonly Link[],
  going: ReadonlySet<Version>,
  cancels: (id: Version) => boolean,
  anchors: ReadonlySet<Version | null>,
): { links: Link[]; named: Map<string, number> } {
  const links: Link[] = [];
  const named = new Map<string, number>();
  for (const link of line) {
    const { id, base, deployments, dropped } = link;
    if (!dropped && !going.has(id)) {
      links.push(link);
      continue;
    }
    for (const name of dropped || cancels(id) ? [] : deployments)
      if (!named.has(name)) named.set(name, sequenceOf(id));
    const last = links.at(-1);
    if (last?.dropped && !anchors.has(id)) links[links.length - 1] = { ...last, base };
    else links.push(dropped ? link : { id, base, deployments: [], dropped: true });
  }
  return { links, named };
}

/**
 * The way by which this node's records came to its head. Retention thins it out, and it remembers enough
 * of what went to tell for which deployments the remaining steps still lead back. Write to it in a transaction.
 */
export class Line {
  readonly #linkRows: Table<Link>;
  readonly #horizonRows: Table<readonly [string, number]>;
  readonly #others: Cell<number>;
  #links = new Map<Version, Link>();
  #horizons = new Map<string, number>();

  /** `derive` is for the steps that an earlier release stored without a link. */
  constructor(
    database: Database,
    private readonly derive: (id: Version) => Link | undefined,
  ) {
    this.#linkRows = database.table('links');
    this.#horizonRows = database.table('horizons');
    this.#others = new Cell(database, 'horizon', 0);
    const read = () => {
      this.#links = new Map(Array.from(this.#linkRows.values(), (link) => [link.id, link]));
      this.#horizons = new Map(this.#horizonRows.values());
    };
    read();
    database.onAbort(read);
  }

  get(id: Version | null): Link | undefined {
    if (id === null) return undefined;
    const link = this.#links.get(id) ?? this.derive(id);
    if (link) this.#links.set(id, link);
    return link;
  }

  /** Newest first. */
  from(id: Version | null): Link[] {
    const line: Link[] = [];
    for (let link = this.get(id); link; link = this.get(link.base)) line.push(link);
    return line;
  }

  put(link: Link): void {
    if (this.#links.get(link.id) === link) return;
    this.#linkRows.put(link.id, link);
    this.#links.set(link.id, link);
  }

  delete(id: Version): void {
    this.#linkRows.delete(id);
    this.#links.delete(id);
  }

  /** Of the deployments, or with null of all. */
  horizonOf(deployments: readonly string[] | null): number {
    const others = this.#others.value;
    const numbers = deployments?.map((name) => this.#horizons.get(name) ?? others);
    return (numbers ?? [others, ...this.#horizons.values()]).reduce((a, b) => Math.max(a, b), 0);
  }

  get horizons(): Horizons {
    return { named: [...this.#horizons], others: this.#others.value };
  }

  /** Horizons only ever come nearer. */
  raise({ named, others }: Horizons): void {
    const given = new Map(named);
    for (const [name, number] of given) this.#set(name, Math.max(number, this.horizonOf([name])));
    if (others === 0) return;
    for (const [name, number] of this.#horizons)
      if (!given.has(name)) this.#set(name, Math.max(number, others));
    this.#others.set(Math.max(others, this.#others.value));
  }

  #set(name: string, number: number): void {
    if (this.#horizons.get(name) === number) return;
    this.#horizonRows.put(name, [name, number]);
    this.#horizons.set(name, number);
  }

  /** Names come and go without end, so those that no step of the line changes come to share one horizon. */
  forgetNames(line: readonly Link[]): void {
    if (this.#horizons.size <= LIMITS.horizons) return;
    const used = new Set(line.flatMap(({ deployments }) => deployments));
    let others = this.#others.value;
    for (const name of used) this.#set(name, this.horizonOf([name]));
    for (const [name, number] of this.#horizons) {
      if (used.has(name)) continue;
      others = Math.max(others, number);
      this.#horizonRows.delete(name);
      this.#horizons.delete(name);
    }
    this.#others.set(others);
  }

  /** For a node that gives its history up. */
  restart(): void {
    for (const { id, dropped } of this.#links.values()) if (dropped) this.delete(id);
    this.#horizonRows.clear();
    this.#horizons.clear();
    this.#others.set(0);
  }
}
