import type { Ignores } from '../ignore-rules.js';
import type { Placement } from '../index/placement.js';
import type { Pace } from '../../base/pace.js';
import type { Shares } from '../shared-paths.js';
import type { ContentStore } from '../store/content-store.js';
import type { Inheritance } from './inheritance.js';
import type { FileThreads } from './file-threads.js';
import type { Owner } from './layout.js';
import type { Relinks } from './relinks.js';
import type { Staging } from './staging.js';
import type { TemporaryFiles } from './temporary-files.js';
import type { Tree } from './tree.js';

/** What it takes to find out how far a round had got. */
export type Scene = Pick<Workbench, 'live' | 'staging' | 'placement' | 'pace'>;

/** What one round of applying or sweeping works with. */
export interface Workbench {
  readonly live: Tree;
  readonly staging: Staging;
  readonly placement: Placement;
  readonly store: ContentStore;
  readonly ignores: Ignores;
  readonly shares: Shares;
  readonly temporaryKindOf: TemporaryFiles['kindOf'];
  readonly owner: Owner | undefined;
  readonly pace: Pace;
  readonly inheritance: Inheritance;
  readonly relinks: Relinks;
  readonly fileThreads: FileThreads;
  /** For one file's blocks at a time. */
  readonly scratch: Buffer;
}
