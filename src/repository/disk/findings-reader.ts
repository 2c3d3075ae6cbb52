import { closeSync } from 'node:fs';
import { DeploysyncError } from '../../base/errors.js';
import { requireWholeArchive } from '../archive/archive-fault.js';
import { requireSpace } from '../file-io.js';
import type { Placed } from '../index/placement.js';
import type { Replica } from '../index/replica.js';
import { isFile, isLive, sameOnDisk } from '../item.js';
import { LIMITS } from '../../base/limits.js';
import type { Problem, Problems } from '../../base/problems.js';
import type { ContentStore } from '../store/content-store.js';
import type { Edit } from '../workspace.js';
import type { Hint } from './hints.js';
import { hashOfContent, isDamageTo, type Damage, type KnownDamage } from './known-damage.js';
import { isOpenForWriting } from './native.js';
import { readItem } from './read-item.js';
import type { Relinks } from './relinks.js';
import type { Finding, Surveyor } from './survey.js';
import { signatureOf } from './tree.js';

/** Where a scan puts the bytes that it reads. */
export type ScanStore = Pick<ContentStore, 'addFile' | 'beginWrite' | 'listenerFor' | 'directory'>;

export interface FindingsReaderParts {
  readonly surveyor: Surveyor;
  readonly store: ScanStore;
  readonly replica: Pick<Replica, 'shares'>;
  readonly relinks: Relinks;
  readonly damage: KnownDamage;
  readonly problems: Problems;
  /** The edits will not ship, so an incomplete archive counts like any other file. */
  readonly takeAnything: boolean;
  /** The findings may be damage, which waits neither for a writer nor for the end of an archive. */
  readonly suspected: boolean;
  /** Takes the new signatures of what has not changed. */
  readonly refreshed: Map<string, Placed | null>;
}

const bytesOf = (findings: readonly Finding[]) =>
  findings.reduce((sum, { observed }) => sum + (observed?.type === 'file' ? observed.size : 0), 0);

/** Reads what a survey has found in one deployment into the store. It throws at a file that must not ship as it is. */
export class FindingsReader {
  /** What it was at when it threw. */
  path = '';

  constructor(
    private readonly parts: FindingsReaderParts,
    private readonly hint: Hint,
  ) {}

  /** Checking the file that held the deployment up last time spares reading the rest again. */
  tryBlocker(findings: readonly Finding[], problem: Problem | undefined): void {
    this.path = problem?.path ?? '';
    const blocker = findings.find(({ path }) => path === this.path)?.observed;
    // Storing it part way, again and again, would take the room that other deployments need.
    if (blocker && problem?.code === 'disk-full') requireSpace(this.parts.store.directory, bytesOf(findings));
    if (blocker?.type === 'file' && !this.parts.suspected)
      this.#checkPath(this.path, blocker.size, this.parts.takeAnything);
  }

  async read(findings: readonly Finding[]): Promise<Edit[]> {
    const { surveyor, store, relinks, damage, takeAnything, suspected, refreshed } = this.parts;
    const { tree, pace } = surveyor;
    const edits: Edit[] = [];
    const touched: Damage[] = [];
    // An edit that is about to be reverted stays on this node.
    const listener = takeAnything || suspected ? undefined : store.listenerFor(bytesOf(findings));
    for (const finding of findings) {
      const { path, placed, observed } = finding;
      this.path = path;
      if (placed && observed && relinks.explains(placed, observed)) {
        refreshed.set(path, { item: placed.item, signature: signatureOf(observed) });
        continue;
      }
      const digest = (fd: number, size: number) => {
        // What the cluster already holds is not held up for being a broken archive.
        const looksAsPlaced =
          isFile(placed?.item) && placed.item.size === size && placed.signature[2] === observed?.mtimeMs;
        if (!suspected || size > LIMITS.fileBytes) this.#check(fd, size, path, takeAnything || looksAsPlaced);
        return store.addFile(fd, size, pace, listener, isFile(placed?.item) ? placed.item : undefined);
      };
      const after = observed && (await readItem(tree, finding, observed, digest));
      const before = isLive(placed?.item) ? placed.item : null;
      // The watch event is dated by our own clock, which a file server's ctime is not.
      const changedAt = this.hint.lastEventWallMs || finding.changedAt || Date.now();
      const known = observed && damage.find(observed.ino, hashOfContent(after?.item));
      const corrupt = known && placed && isDamageTo(placed, known);
      if (corrupt && known.mtimeMs !== observed.mtimeMs)
        touched.push({ ...known, mtimeMs: observed.mtimeMs });
      if (known && !corrupt && known.path !== path && known.mtimeMs === observed.mtimeMs)
        throw new DeploysyncError(
          'corrupt',
          `verify found it corrupt as ${known.path}; its deployment waits until you replace or remove it`,
        );
      if (!corrupt && !sameOnDisk(before, after?.item))
        edits.push({ path, before, after, changedAt, modifiedAt: observed?.mtimeMs ?? changedAt });
      else refreshed.set(path, before && after && { item: before, signature: after.signature });
      if (pace.due) await pace.rest();
    }
    // A later move is told by the mtime.
    damage.add(touched);
    return edits;
  }

  /** For edits that were suspected, and are to ship after all. */
  checkAll(edits: readonly Edit[]): void {
    for (const { path, before, after } of edits)
      if (isFile(after?.item))
        this.#checkPath(
          (this.path = path),
          after.item.size,
          this.parts.takeAnything || after.item.hash === before?.hash,
        );
  }

  #checkPath(path: string, size: number, takeAnything: boolean): void {
    const fd = this.parts.surveyor.tree.openFile(path);
    try {
      this.#check(fd, size, path, takeAnything);
    } finally {
      closeSync(fd);
    }
  }

  #check(fd: number, size: number, path: string, takeAnything: boolean): void {
    const hasWriter = isOpenForWriting(fd);
    if (hasWriter)
      throw new DeploysyncError(
        'open-for-writing',
        'a process has it open for writing; its deployment ships once it is closed',
      );
    if (hasWriter === null) {
      const message =
        "open writers cannot be seen here, so an upload that stalls may ship in part; upload beside the directory and rename, or run the agent on Linux as the files' owner or with CAP_LEASE";
      this.parts.problems.report('writers', 'writers-unseen', message);
    }
    if (size > LIMITS.fileBytes)
      throw new DeploysyncError('too-large', `it is larger than the limit of ${LIMITS.fileBytes} bytes`);
    // A visitor's broken zip is an upload like any other.
    if (!takeAnything && !this.parts.replica.shares(path, false))
      requireWholeArchive(path, fd, size, () => this.parts.surveyor.placement.get(path)?.item);
  }
}
