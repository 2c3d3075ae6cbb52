import type { Clock } from '../base/clock.js';
import type { Content } from '../cluster/transfer/content.js';
import type { Offer } from '../cluster/transfer/offer.js';
import { isBookkeeping } from '../repository/bookkeeping.js';
import type { Difference } from '../repository/difference.js';
import { Cell, type Database } from '../repository/index/database.js';
import { PagedList } from '../repository/index/paged-list.js';
import { place, UNKNOWN_SIGNATURE, type Placement } from '../repository/index/placement.js';
import type { Replica } from '../repository/index/replica.js';
import { isDirectory, isLive, sameBytes, sameContent, sameOnDisk, type Item } from '../repository/item.js';
import { fromRow, fromRowOrNull, toRow, toRowOrNull, type ItemRow } from '../repository/item-row.js';
import { byDeployment, deploymentOf } from '../repository/path.js';
import { hasSeen, type Version } from '../repository/version.js';
import type { Edit } from '../repository/workspace.js';
import type { PendingHookPaths } from './pending-hook-paths.js';
import { itemize, narrowPending } from './whole-deployments.js';

export interface PendingOffer extends Pick<Offer, 'version' | 'occasion' | 'withoutRecords'> {
  /** Also those without edits, whose untouched copies a join shows to the policy. */
  readonly deployments: readonly string[];
  /** Those of them that are too large to list. All that is placed in them is an edit, and is not among `edits`. */
  readonly whole?: readonly string[];
  /** Those that were whole. What the cluster has anyway is placed in them, and is not among `edits`. */
  readonly itemized?: readonly string[];
  /** Its edits are to shared paths, and say nothing of the rest of their deployments. */
  readonly data?: boolean;
  /** Its edits are damage, which this node rejects by itself. */
  readonly damaged?: boolean;
  /** An operator has aborted its edits while they waited, so this node rejects them too. */
  readonly aborted?: boolean;
  readonly edits: readonly { readonly item: Item; readonly before: Item | null }[];
}

type Heading = Omit<PendingOffer, 'edits'>;
type EditRow = [item: ItemRow, before: ItemRow | null];

/**
 * The one offer that awaits its verdict. It is durable, and is sent again unchanged after a crash or
 * a failover: were it scanned anew, an edit that had been committed and then removed would come back.
 */
export class Outbox {
  readonly #heading: Cell<Heading | null>;
  readonly #rows: PagedList<EditRow>;
  #pending?: PendingOffer;

  constructor(
    private readonly database: Database,
    private readonly replica: Replica,
    private readonly placement: Placement,
    private readonly content: Content,
    private readonly hookPaths: PendingHookPaths,
    private readonly clock: Clock,
  ) {
    this.#heading = new Cell<Heading | null>(database, 'outbox', null);
    this.#rows = new PagedList(database, 'outbox');
    database.onAbort(() => (this.#pending = undefined));
  }

  get pending(): PendingOffer | null {
    const heading = this.#heading.value;
    if (!heading) return null;
    this.#pending ??= {
      ...heading,
      edits: Array.from(this.#rows.rows(), ([item, before]) => ({
        item: fromRow(item),
        before: fromRowOrNull(before),
      })),
    };
    return this.#pending;
  }

  #store(heading: Heading | null, edits: PendingOffer['edits'] = []): void {
    function* rows(): Generator<EditRow> {
      for (const { item, before } of edits) yield [toRow(item), toRowOrNull(before)];
    }
    this.#rows.replace(rows());
    this.#heading.set(heading);
    this.#pending = heading ? { ...heading, edits } : undefined;
  }

  /** From here on the placement holds the edits, and only the offer says that they are unsent. */
  post(heading: Heading, edits: readonly Edit[], itemOf: (edit: Edit, version: Version) => Item): void {
    this.database.transaction(() => {
      const dated = edits.map((edit) => {
        const item = itemOf(edit, heading.version);
        place(this.placement, edit.path, edit.after && { item, signature: edit.after.signature });
        return { item, before: edit.before };
      });
      const whole = new Set(heading.whole);
      const isListed = ({ item }: (typeof dated)[number]) => !whole.has(deploymentOf(item.relativePath));
      this.#store(heading, whole.size > 0 ? dated.filter(isListed) : dated);
    });
  }

  /** Makes an ordinary offer of one that has whole deployments. Null if it would list more than `most` of their items. */
  async itemize(offer: PendingOffer, most: number): Promise<PendingOffer | null> {
    const { whole, edits, ...heading } = offer;
    if (!whole) return offer;
    const { database, replica, placement, clock } = this;
    const parts = { database, replica, placement, clock };
    const { version, withoutRecords } = heading;
    // Of a member's edits the server has to hear, whoever else has made them.
    const onlyNews = withoutRecords || hasSeen(replica.seen, version);
    const items = await itemize(parts, whole, { version, onlyNews, most });
    if (!items) return null;
    if (onlyNews) await narrowPending(parts, whole);
    database.transaction(() =>
      this.#store({ ...heading, itemized: whole }, [
        ...edits,
        ...items.map((item) => ({ item, before: null })),
      ]),
    );
    return this.pending;
  }

  /** Undoes `post`, so that the next scan reads the files again. */
  withdraw(offer: PendingOffer): void {
    this.database.transaction(() => {
      for (const { item, before } of offer.edits)
        place(this.placement, item.relativePath, before && { item: before, signature: UNKNOWN_SIGNATURE });
      this.#store(null);
    });
  }

  /** The offer against the records as they are now. */
  offerOf({ version, occasion, withoutRecords, deployments, edits, data }: PendingOffer): Offer {
    const { replica, placement } = this;
    const { ignores } = replica;
    const differences: Difference[] = [];
    const editsIn = byDeployment(edits, ({ item }) => item.relativePath);
    for (const deployment of deployments) {
      const pending = new Set(replica.pending.in(deployment));
      for (const { item, before } of editsIn.get(deployment) ?? []) {
        const path = item.relativePath;
        const ours = replica.get(path);
        // A record that never reached the disk is one that the edit's author had not seen.
        const sameChange =
          isLive(before) && sameContent(before, ours) && (ours?.timestamp ?? 0) <= before.timestamp;
        const unseen = pending.delete(path) && !sameChange;
        if (ignores(path, item.directory)) continue;
        // A `chmod` or `touch` of a copy that the cluster has moved on from does not make that copy new.
        const outdated = unseen && sameBytes(before, item) && !sameContent(before, ours);
        differences.push({
          path,
          ours,
          theirs: item,
          theirsNew: !outdated,
          oursNew: withoutRecords ? ours !== null : unseen,
          previous: before,
        });
      }
      // A directory that the cluster has removed is one decision with all that is in it.
      const whole =
        !data ||
        [...pending].some(
          (path) => !isDirectory(replica.get(path)) && isDirectory(placement.get(path)?.item),
        );
      for (const path of pending) {
        const ours = replica.get(path);
        if (!whole && !replica.shares(path, ours?.directory ?? false)) continue;
        const placed = placement.get(path)?.item;
        const theirs = isLive(placed) && !ignores(path, placed.directory) ? placed : null;
        if (!sameContent(ours, theirs))
          differences.push({ path, ours, theirs, theirsNew: false, oursNew: true });
      }
    }
    return { version, head: replica.headId, occasion, withoutRecords, differences };
  }

  /**
   * Keeps what the cluster did not take, and has the directory follow the records from here on.
   * `rejected` is null where the verdict was lost; then whatever the records lack is kept.
   */
  async close(
    given: PendingOffer,
    rejected: ReadonlyMap<string, string> | null,
    otherwise = 'the cluster has moved on from this edit',
  ): Promise<void> {
    const { replica, placement } = this;
    const offer = (given.whole && (await this.itemize(given, Infinity))) ?? given;
    const unwanted = rejected
      ? [...rejected.keys()].flatMap((path) => placement.get(path)?.item ?? [])
      : offer.edits
          .map(({ item }) => item)
          .filter((item) => !sameContent(item, replica.get(item.relativePath)));
    await this.content.keep(unwanted.filter(isLive), (item) => rejected?.get(item.relativePath) ?? otherwise);
    this.database.transaction(() => {
      const agreed = new Set<string>();
      const differing: string[] = [];
      for (const { item } of offer.edits) {
        if (sameOnDisk(item, replica.get(item.relativePath))) agreed.add(item.relativePath);
        else differing.push(item.relativePath);
      }
      for (const deployment of new Set(Array.from(agreed, deploymentOf)))
        replica.pending.retain(deployment, (path) => !agreed.has(path));
      replica.pending.add(differing, offer.data ? [] : undefined);
      // A node with no records has changed nothing for its server by showing what it has.
      if (!offer.withoutRecords && !offer.data && ![...agreed].every(isBookkeeping))
        this.hookPaths.add(agreed, 'unvetted');
      this.#store(null);
    });
  }
}
