import { causeOf, codeOf } from '../base/errors.js';
import { isFile, isLive, type FileItem } from '../repository/item.js';
import { isSound, type StoredObject } from '../repository/store/objects.js';
import { sequenceOf } from '../repository/version.js';
import { copyAgain, unsoundIn } from '../stores/copy-files.js';
import { inBatches } from '../stores/revision-store.js';
import type { StoreKeeper } from '../stores/store-keeper.js';
import type { StoreLink } from '../stores/store-link.js';
import { differenceOf, filesIn, writeStore } from '../stores/write-store.js';
import { bearsOut } from './check-placement.js';
import { describeItem } from './describe-item.js';
import { keyOf, NO_GOOD_COPY, short, whyNotFromRecords, type Checking, type Outcome } from './findings.js';
import type { InspectParts } from './parts.js';

const FILES_PER_ROUND = 500;

interface Fault {
  readonly file: FileItem;
  kept?: string;
}

/** Rehashes one lower store, and compares its records with this node's. */
class LowerStoreCheck {
  readonly #seen = new Set<number>();

  constructor(
    private readonly parts: InspectParts,
    private readonly checking: Checking,
    private readonly keeper: StoreKeeper,
    private readonly link: StoreLink,
  ) {}

  async run(): Promise<void> {
    const { store } = this.link;
    const files = await this.#checkRecords();
    await this.#checkFiles(files, '', () => Promise.resolve(true));
    for (const { id, stepped } of await store.revisions()) {
      const step = stepped ? await store.step(id) : undefined;
      // A purge may drop the revision meanwhile, and then its bytes.
      const retained = async () => (await store.step(id)) !== undefined;
      await this.#checkFiles(filesIn([{ step }]), ` for revision ${sequenceOf(id)}`, retained);
    }
  }

  get #place() {
    return { place: 'lower-store', store: this.link.settings.name } as const;
  }

  #cure<Cure>(cure: Cure): Cure | string {
    return this.link.settings.readOnly ? 'the store is read-only here' : cure;
  }

  /** A store that lags is no different for that: it has the records of its own revision. */
  async #differingRecords() {
    const { local, clock } = this.keeper.parts;
    const theirs = await this.link.store.load();
    const ours = await local.load();
    const level = theirs.head?.revision.id === ours.head?.revision.id;
    const differing = level
      ? await differenceOf(theirs.records.filter(isLive), ours.records.filter(isLive), clock)
      : null;
    return { records: theirs.records, differing };
  }

  async #checkRecords(): Promise<FileItem[]> {
    const { records, differing } = await this.#differingRecords();
    const mend = async (paths: readonly string[]): Promise<Outcome[]> => {
      await this.parts.leases.during(() =>
        this.link.write((store) => writeStore(store, this.keeper.parts, { thorough: true })),
      );
      const left = (await this.#differingRecords()).differing;
      return paths.map((path) =>
        left?.has(path)
          ? { mended: false, message: 'the store still has another record' }
          : { mended: true, message: 'wrote the record again' },
      );
    };
    // All records are written at once, so one that is in doubt holds the others back.
    const disputed = [...(differing ?? [])].some(
      ([path, item]) => !bearsOut(this.parts.placement.get(path)?.item, item),
    );
    const obstacle = whyNotFromRecords(this.checking, disputed);
    for (const [path, item] of differing ?? []) {
      const message = `its record is not the cluster's, which has ${describeItem(item)}`;
      const cure = obstacle ?? { mend, fault: path };
      await this.checking.differs({ ...this.#place, path, kind: 'differs', message }, this.#cure(cure));
    }
    return records.filter(isFile).filter(({ relativePath }) => !differing?.has(relativePath));
  }

  /** The store, with `read` told of all that comes from it. */
  #watched(read: (objects: StoredObject[]) => Promise<void> | void) {
    return {
      get: async (hashes: readonly string[]) => {
        this.checking.signal.throwIfAborted();
        const objects = await this.link.store.get(hashes);
        await read(objects);
        return objects;
      },
    };
  }

  async #checkFiles(
    files: readonly FileItem[],
    when: string,
    retained: () => Promise<boolean>,
  ): Promise<void> {
    const { checking } = this;
    const counting = this.#watched((objects) => {
      for (const { bytes } of objects) checking.tally.storedBytes += bytes.length;
    });
    const fresh = files.filter(({ hash }) => !this.#seen.has(keyOf(hash)) && this.#seen.add(keyOf(hash)));
    for (const batch of inBatches(fresh, FILES_PER_ROUND)) {
      const unsound = await unsoundIn(counting, batch);
      if (unsound.length === 0) continue;
      if (!(await retained())) return;
      const absent = new Set(await this.link.store.lacking(unsound.map(({ hash }) => hash)));
      for (const file of unsound) {
        const kind = absent.has(file.hash) ? 'missing' : 'corrupt';
        const message = `the stored copy${when} (${short(file.hash)}) is ${kind}`;
        await checking.differs(
          { ...this.#place, path: file.relativePath, kind, message },
          this.#cure({ mend: this.#mend, fault: { file } }),
        );
      }
    }
  }

  async #keepCorrupt(fault: Fault): Promise<void> {
    const reason = `verify found these parts of it corrupt in the store ${this.link.settings.name}`;
    const keeping = this.#watched(async (objects) => {
      const blocks = objects.filter((object) => !isSound(object)).map(({ bytes }) => bytes);
      const size = blocks.reduce((sum, { length }) => sum + length, 0);
      if (size > 0)
        fault.kept = await this.parts.kept.keepBytes({ path: fault.file.relativePath, reason, size }, blocks);
    });
    await unsoundIn(keeping, [fault.file]);
  }

  readonly #mend = (faults: readonly Fault[]): Promise<Outcome[]> =>
    this.parts.leases.during(async () => {
      const { store } = this.link;
      const lacking = await this.parts.content.fetch(faults.map(({ file }) => file));
      const outcomes: Outcome[] = [];
      for (const fault of faults) {
        const { file } = fault;
        if (!lacking.has(file.hash)) {
          if (fault.kept === undefined) await this.#keepCorrupt(fault);
          await copyAgain(this.keeper.parts.local, store, [file]);
        }
        const mended = (await unsoundIn(store, [file])).length === 0;
        outcomes.push({
          mended,
          message: mended ? 'stored it again from a good copy' : NO_GOOD_COPY,
          kept: fault.kept,
        });
      }
      return outcomes;
    });
}

/** The master checks the stores that all share, and each node those of its own. */
export async function checkLowerStores(
  parts: InspectParts,
  checking: Checking,
  links: readonly StoreLink[],
): Promise<void> {
  for (const link of links) {
    const store = link.settings.name;
    try {
      if (parts.backingStores) await new LowerStoreCheck(parts, checking, parts.backingStores, link).run();
    } catch (error) {
      checking.signal.throwIfAborted();
      const message = causeOf(error) || (codeOf(error) ?? 'it failed');
      if (codeOf(error) === 'store-damaged')
        await checking.differs(
          { place: 'lower-store', store, path: null, kind: 'corrupt', message },
          'move the store aside and restart the master, which then fills it anew',
        );
      else await checking.incomplete(`cannot read the store ${store}: ${message}`);
    }
  }
}
