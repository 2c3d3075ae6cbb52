import { OBJECTS } from '../../dist/src/cluster/protocol.js';
import { DeploysyncError } from '../../dist/src/repository/errors.js';
import { isFile, isLive } from '../../dist/src/repository/item.js';
import { deploymentOf } from '../../dist/src/repository/path.js';

/**
 * A machine's `Workspace` and `Content`. Its directory maps each path to `{ hash, inode, changedAt }`,
 * with no hash for a directory. Every step takes time, so that faults fall between them.
 */
export function simulatedDisk(machine, life, { placement, peers }, { random, applied, keeps }) {
  const { files, stored, kept } = machine;
  const work = () => new Promise((resolve) => life.clock.after(random.between(0, 30), resolve));
  const pathsIn = (deployment) =>
    [...new Set([...files.keys(), ...[...placement.values()].map(({ item }) => item.relativePath)])].filter(
      (path) => deploymentOf(path) === deployment,
    );
  const differs = (path) => placement.get(path)?.signature[0] !== files.get(path)?.inode;
  const hints = new Map();
  const hint = (deployment) => {
    hints.set(deployment, {});
    life.clock.after(20, () => workspace.onSettled());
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
          signature: [file.inode, 0, 0, 0],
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
      const found = [...hints].map(([deployment, mark]) => ({
        deployment,
        mark,
        edits: pathsIn(deployment)
          .filter(differs)
          .map(editOf)
          .filter(({ before, after }) => !(before?.directory && after?.item.directory)),
        done: () => hints.get(deployment) === mark && hints.delete(deployment),
      }));
      await work();
      return found.filter(({ deployment, mark }) => hints.get(deployment) === mark);
    },
    busy: async (deployment) => hints.has(deployment),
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
          for (const { deployment, targets } of plans) {
            if (hints.has(deployment)) failures.set(deployment, 'edited');
            else if ([...targets.values()].some((item) => lacking.has(item?.hash)))
              failures.set(deployment, { code: 'content-unavailable', path: deployment, message: '' });
          }
          const done = plans.filter(({ deployment }) => !failures.has(deployment));
          life.database.transaction(() => {
            for (const [path, item] of done.flatMap(({ targets }) => [...targets])) {
              if (isLive(item)) {
                files.set(path, {
                  hash: item.hash,
                  mtime: item.mtime,
                  inode: ++machine.inodes,
                  changedAt: life.clock.now(),
                });
                placement.put(path, { item, signature: [machine.inodes, 0, 0, 0] });
              } else {
                files.delete(path);
                placement.delete(path);
              }
            }
            alongside(done);
          });
          applied(machine);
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
