// Real filesystems in image files, whose power can be cut.
import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { basename, join } from 'node:path';

const FILESYSTEMS = {
  ext4: { mkfs: ['-b', '4096'], mountOptions: 'loop' },
  // The image that this one was copied from may still be mounted elsewhere, under the same UUID.
  xfs: { mkfs: [], mountOptions: 'loop,nouuid' },
  btrfs: { mkfs: [], mountOptions: 'loop' },
};
const IMAGE_BYTES = 512 * 2 ** 20;
const O_TMPFILE = 0o20000000 | fs.constants.O_DIRECTORY;

const call = (command, ...args) => execFileSync(command, args, { encoding: 'utf8', stdio: 'pipe' });
const copyImage = (from, to) => call('cp', '--sparse=always', from, to);

export const canCutPower =
  process.getuid() === 0 &&
  fs.existsSync('/dev/loop-control') &&
  ['mkfs.ext4', 'mkfs.xfs', 'xfs_io', 'losetup'].every((tool) => spawnSync(tool, ['-V']).status === 0) &&
  spawnSync('unshare', ['-m', 'true']).status === 0;

/** The image behind the filesystem that holds `path`, if that is on a loop device. */
function imageBehind(path) {
  const { dev } = fs.statSync(path);
  const number = `${(dev >>> 8) & 0xfff}:${(dev & 0xff) | ((dev >>> 20) << 8)}`;
  const file = `/sys/dev/block/${number}/loop/backing_file`;
  return fs.existsSync(file) ? fs.readFileSync(file, 'utf8').trimEnd() : undefined;
}

class Disk {
  mounted = false;
  #folder;
  #image;
  #images = 0;
  #shutDown = false;

  constructor(folder, type, at) {
    Object.assign(this, { type, at });
    this.#folder = folder;
    this.#image = this.#nextImage();
    fs.writeFileSync(this.#image, '');
    fs.truncateSync(this.#image, IMAGE_BYTES);
    call(`mkfs.${type}`, '-q', ...FILESYSTEMS[type].mkfs, this.#image);
  }

  mount() {
    if (this.mounted) throw new Error(`${this.at} is mounted already`);
    // A mount namespace that was made meanwhile keeps the old filesystem alive, and `mount` would reuse it.
    if (call('losetup', '--associated', this.#image) !== '') this.#continueFrom(this.#image);
    fs.mkdirSync(this.at, { recursive: true });
    call('mount', '-t', this.type, '-o', FILESYSTEMS[this.type].mountOptions, this.#image, this.at);
    this.mounted = true;
    this.#shutDown = false;
  }

  /** Afterwards the image no longer changes, even if another mount namespace still has the filesystem. */
  unmount() {
    if (!this.#shutDown) this.#whenIdle('mount', '-o', 'remount,ro');
    this.#whenIdle('umount');
    this.mounted = false;
  }

  /** Drops all that is not durable. Every access fails until the disk is mounted again. */
  shutDown() {
    this.#assertOurs();
    call('xfs_io', '-x', '-c', 'shutdown', this.at);
    this.#shutDown = true;
  }

  /** Makes metadata durable, but not unsynced file data, as the kernel's periodic commit does. */
  commitJournal() {
    this.#assertOurs();
    // The journal is written in order, so the creation of a nameless file takes all before it along.
    const fd = fs.openSync(this.at, O_TMPFILE | fs.constants.O_RDWR);
    try {
      fs.fsyncSync(fd);
    } finally {
      fs.closeSync(fd);
    }
  }

  /** Returns a function that puts the disk back as it is now. Both unmount it and mount it again. */
  snapshot() {
    const saved = this.#nextImage();
    this.#whileUnmounted(() => copyImage(this.#image, saved));
    return () => this.#whileUnmounted(() => this.#continueFrom(saved));
  }

  /** Unmounts an ext4, has `debugfs` write to it as a failing disk might, and runs `fsck` as a boot does. */
  corrupt(request) {
    this.#whileUnmounted(() => {
      call('debugfs', '-w', '-R', request, this.#image);
      spawnSync('e2fsck', ['-fy', this.#image]);
    });
  }

  /** The loop device goes with the filesystem's last user. */
  discard() {
    if (!this.mounted) return;
    this.#assertOurs();
    call('umount', '--lazy', this.at);
    this.mounted = false;
  }

  #nextImage() {
    return join(this.#folder, `${this.#images++}.img`);
  }

  #continueFrom(source) {
    const copy = this.#nextImage();
    copyImage(source, copy);
    fs.rmSync(this.#image);
    this.#image = copy;
  }

  #whileUnmounted(action) {
    if (this.mounted) this.unmount();
    action();
    this.mount();
  }

  /** The files of a process that has just ended may stay open for a moment. */
  #whenIdle(...command) {
    for (const deadline = performance.now() + 10_000; ; call('sleep', '0.02')) {
      this.#assertOurs();
      try {
        return void call(...command, this.at);
      } catch (error) {
        if (performance.now() > deadline) throw error;
      }
    }
  }

  #assertOurs() {
    // A filesystem that is shut down may refuse `stat`, so the mount table is asked.
    const source = spawnSync('findmnt', ['-n', '-o', 'SOURCE', '--mountpoint', this.at], {
      encoding: 'utf8',
    });
    const device = /^\/dev\/(loop\d+)\n$/.exec(source.stdout)?.[1];
    const image = device && fs.readFileSync(`/sys/block/${device}/loop/backing_file`, 'utf8').trimEnd();
    // The device number that btrfs reports is not its disk's.
    const showsDevice = !this.#shutDown && this.type !== 'btrfs';
    if (image !== this.#image || (showsDevice && imageBehind(this.at) !== this.#image))
      throw new Error(`${this.at} is not a mount of ${this.#image}`);
  }
}

/** A new, empty, mounted filesystem of `type` (ext4, xfs or btrfs), which goes with the cluster. */
export function makeDisk(cluster, type, mountPoint) {
  const folder = fs.realpathSync(fs.mkdtempSync(join(cluster.root, 'disk-')));
  const disk = new Disk(folder, type, mountPoint ?? join(folder, 'mount'));
  cluster.cleanups.push(() => disk.discard());
  disk.mount();
  fs.rmSync(join(disk.at, 'lost+found'), { recursive: true, force: true });
  call('sync', '--file-system', disk.at);
  return disk;
}

/** Mounts an overlay at `at`, over a lower layer that holds what is there now. Returns a function that mounts it anew. */
export function mountOverlay(cluster, at, options, lowerIn = cluster.root) {
  const [lower, upper, work] = [lowerIn, cluster.root, cluster.root].map((parent) =>
    fs.mkdtempSync(join(parent, 'layer-')),
  );
  call('cp', '-a', `${at}/.`, lower);
  const layers = `lowerdir=${lower},upperdir=${upper},workdir=${work}`;
  const mount = () => call('mount', '-t', 'overlay', '-o', `${layers},${options}`, 'overlay', at);
  mount();
  cluster.cleanups.push(() => call('umount', '--lazy', at));
  return () => {
    call('umount', at);
    mount();
  };
}

/**
 * Moves a stopped node's content and state to a new disk. A second call moves the content on to a disk
 * of its own. The disks are listed in `node.disks`.
 */
export function giveDisk(node, type) {
  const disk = makeDisk(node.cluster, type);
  node.disks = [...(node.disks ?? []), disk];
  for (const key of node.disks.length === 1 ? ['dir', 'stateDir'] : ['dir']) {
    const moved = join(disk.at, basename(node[key]));
    if (fs.existsSync(node[key])) call('mv', node[key], moved);
    node[key] = moved;
  }
  call('sync', '--file-system', ...node.disks.map(({ at }) => at));
  return disk;
}

/** Ends the agents and drops all that their disks have not made durable. The disks come back, the agents do not. */
export async function cutPower(nodes) {
  const disks = nodes.flatMap((node) => node.disks).filter(({ mounted }) => mounted);
  // An agent must not live to see its disk fail.
  for (const node of nodes) if (node.running) node.process.kill('SIGSTOP');
  for (const disk of disks) disk.shutDown();
  await Promise.all(nodes.map((node) => node.stop('SIGKILL')));
  for (const disk of disks.toReversed()) disk.unmount();
  for (const disk of disks) disk.mount();
}
