import { OBJECTS } from '../../dist/src/cluster/protocol.js';
import { diagnose } from '../../dist/src/repository/disk/diagnose.js';
import { DeploysyncError } from '../../dist/src/base/errors.js';
import { Listeners } from '../../dist/src/base/listeners.js';
import { isFile, isLive, sameOnDisk } from '../../dist/src/repository/item.js';
import { deploymentOf } from '../../dist/src/repository/path.js';
import { codeAmong } from '../../dist/src/repository/shared-paths.js';
import { rootOf } from '../../dist/src/repository/workspace.js';
import { LOST_DATA } from './filesystem.js';

/**
 * A machine's `Workspace` and `Content`. The agent's own rules tell damage from edits.
 * Every step takes time, so that faults fall between them.
 */
export function simulatedDisk(
  machine,
  life,
  { placement, replica, peers },
  { random, applied, keeps, trustsDisk },
) {
  const { files, filesystem, incidents, stored, kept } = machine;
  const work = () => new Promise((resolve) => life.clock.after(random.between(0, 30), resolve));
  const pathsIn = (deployment) =>
    [...new Set([...files.keys(), ...[...placement.values()].map(({ item }) => item.relativePath)])].filter(
      (path) => deploymentOf(path) === deployment,
    );
  const differs = (path) => placement.get(path)?.signature[0] !== files.get(path)?.inode;
  const hints = new Map();
  const hint = (deployment) => {
    hints.set(deployment, {});
    life.clock.after(20, () => workspace.settled.tell());
  };

  const signatureOf = ({ inode, ctime }) => [inode, 0, 0, ctime];
  const observe = ({ inode, ctime, hash }) => ({
    type: hash ? 'file' : 'directory',
    ino: inode,
    size: hash === LOST_DATA ? 0 : 1,
    ctimeMs: ctime,
    bornAtMs: 0,
  });
  const damageIn = (deployment, edits) => {
    const findings = edits.map(({ path }) => ({
      path,
      placed: placement.get(path),
      observed: files.has(path) ? observe(files.get(path)) : null,
    }));
    const reasonFor = diagnose(findings, {
      incidents: incidents.get(deployment) ?? [],
      placement,
      directoryAt(path) {
        if (path === '') return { ino: 0, ctimeMs: filesystem.rootCtime };
        return files.has(path) && !files.get(path).hash ? observe(files.get(path)) : null;
      },
      rootCtimeMs: 0,
      isZeroFilled: () => false,
      ranOutOfRoom: () => false,
      otherVolume: () => null,
      behind: replica.pending.has(deployment),
      watched: false,
      clock: () => ({ nowMs: filesystem.now(), earliestMs: filesystem.now() }),
    });
    const differing = findings.filter(
      ({ path }, at) => !sameOnDisk(replica.get(path), edits[at].after?.item),
    );
    return differing.map(reasonFor).find(Boolean);
  };

  const dataAmong = (edits) => {
    const changes = new Map(edits.map(({ path, after }) => [path, after?.item ?? null]));
    const code = codeAmong(changes, { shares: replica.shares, get: (path) => placement.get(path)?.item });
    return edits.filter(({ path }) => !code.includes(path));
  };

  /** Uploads hold no release up. */
  const onlyDataDiffers = (deployment) => {
    if (!replica.sharesAny || incidents.has(deployment)) return false;
    const edits = pathsIn(deployment).filter(differs).map(editOf);
    return dataAmong(edits).length === edits.length;
  };

  const editOf = (path) => {
    const file = files.get(path);
    const changedAt = file?.changedAt ?? life.clock.now();
    const item = {
      relativePath: path,
      directory: !file?.hash,
      removed: false,
      timestamp: 0,
      originatingNode: '',
      mode: 0o755,
    };
    const after = file
      ? {
          item: file.hash ? { ...item, hash: file.hash, size: 1, mtime: file.mtime } : item,
          signature: signatureOf(file),
        }
      : null;
    if (file?.hash) stored.add(file.hash);
    return {
      path,
      before: placement.get(path)?.item ?? null,
      after,
      changedAt,
      modifiedAt: file?.mtime ?? changedAt,
    };
  };

  const workspace = {
    settled: new Listeners(),
    get unsettled() {
      return hints.size > 0;
    },
    replacement: () =>
      machine.knownDirectory
        ? null
        : { deployments: workspace.deployments(), accept: () => (machine.knownDirectory = true) },
    deployments: () => [...files.keys()].filter((path) => !path.includes('/')),
    rescan: (
      names = [...workspace.deployments(), ...placement.children('').map(({ item }) => item.relativePath)],
    ) => names.forEach(hint),
    async scan() {
      if (hints.size === 0) return [];
      const found = [...hints].flatMap(([deployment, mark]) => {
        const changes = pathsIn(deployment).filter(differs).map(editOf);
        const moved = changes.filter(({ before, after }) => before?.directory && after?.item.directory);
        const edits = changes.filter((change) => !moved.includes(change));
        const record = () => {
          for (const { path, before, after } of moved) placement.put(path, { ...after, item: before });
          incidents.delete(deployment);
          filesystem.stamp = filesystem.now();
        };
        const damage = trustsDisk ? undefined : damageIn(deployment, edits);
        const data = damage || !replica.head ? [] : dataAmong(edits);
        const release = {
          deployment,
          mark,
          edits: edits.filter((edit) => !data.includes(edit)),
          damage,
          record: changes.length > 0 || incidents.has(deployment) ? record : undefined,
          done: () => unsent === 0 && hints.get(deployment) === mark && hints.delete(deployment),
        };
        let unsent = data.length;
        const uploads = { deployment, mark, edits: data, data: true, record, done: () => (unsent = 0) };
        return data.length > 0 ? [uploads, release] : release;
      });
      await work();
      const undisturbed = found.filter(({ deployment, mark }) => hints.get(deployment) === mark);
      for (const { deployment, record } of life.alive ? undisturbed : [])
        if (record) filesystem.sync(deployment);
      return undisturbed;
    },
    async busy(deployment) {
      if (incidents.has(deployment) && !hints.has(deployment)) hint(deployment);
      return hints.has(deployment) && !onlyDataDiffers(deployment);
    },
    holdsAsPlaced: async (paths) =>
      paths.every((path) => !differs(path) && files.get(path)?.hash === replica.get(path)?.hash),
    async stage(plans) {
      const lacking = await content.fetch(
        plans.flatMap(({ targets }) => [...targets.values()].filter(isFile)),
      );
      await work();
      return {
        plans,
        preview: (inspect) => inspect(''),
        abandon: work,
        async switchOver(alongside) {
          await work();
          const failures = new Map();
          for (const { deployment, root = deployment, targets } of plans) {
            const isClear = onlyDataDiffers(deployment) && ![...targets.keys()].some(differs);
            if (hints.has(deployment) && !isClear) failures.set(root, 'edited');
            else if ([...targets.values()].some((item) => lacking.has(item?.hash)))
              failures.set(root, { code: 'content-unavailable', path: deployment, message: '' });
          }
          const done = plans.filter((plan) => !failures.has(rootOf(plan)));
          life.database.transaction(() => {
            for (const [path, item] of done.flatMap(({ targets }) => [...targets])) {
              const file = isLive(item) && {
                hash: item.hash,
                mtime: item.mtime,
                changedAt: life.clock.now(),
              };
              filesystem.set(path, file, true);
              if (file) placement.put(path, { item, signature: signatureOf(files.get(path)) });
              else placement.delete(path);
            }
            filesystem.stamp = filesystem.now();
            alongside(done);
          });
          applied(
            machine,
            done.flatMap(({ targets }) => [...targets.values()]),
          );
          return failures;
        },
      };
    },
    abandonMissingVolumes: () => [],
    tidy: async () => {},
  };

  const give = ({ bytes }) => ({
    body: { objects: [stored.has(bytes.toString('hex')) ? [1, false] : null], deflated: false },
  });
  peers.serve(OBJECTS, give);
  peers.guests.serve(OBJECTS, give);
  const content = {
    async fetch(wanted, source) {
      const lacking = new Map();
      for (const { hash } of wanted) {
        for (const peer of [source ?? [], peers.all()].flat()) {
          if (stored.has(hash)) break;
          const asking = peer.connection.request(OBJECTS, {
            body: { verify: false, compress: false, wait: false },
            bytes: Buffer.from(hash, 'hex'),
          });
          const reply = await (peer === source ? asking : asking.catch(() => null));
          if (reply?.body.objects[0]) stored.add(hash);
        }
        if (!stored.has(hash))
          lacking.set(hash, new DeploysyncError('content-unavailable', 'no node has it'));
      }
      return lacking;
    },
    async keep(items) {
      if (items.length > 0) await work();
      for (const { hash } of items) if (keeps && life.alive && stored.has(hash)) kept.add(hash);
    },
  };
  return { workspace, content, hint };
}
