import type { ChangeEntry, GridAnswer, List, Status } from './answers.js';
import type { Desk } from './desk.js';
import type { Feed } from './feed.js';
import type { Paged, Source } from './paged.js';

export type Changes = Paged<List<'changes', ChangeEntry>>;

/** What the reader has opened, which outlasts every update. */
export class Choices {
  allNodes = false;
  releasesOnly = false;
  problemPage = 0;
  /** By name. */
  readonly deployments = new Set<string>();
  /** By revision id. */
  readonly changes = new Map<string, Changes>();
}

export interface Page extends Source {
  readonly feed: Feed;
  readonly desk: Desk;
  readonly choices: Choices;
}

/** All that a view draws from, once the node has answered. */
export interface Scene extends Page {
  readonly status: Status;
  readonly grid: GridAnswer;
}
