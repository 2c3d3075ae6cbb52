import { readFileSync, readlinkSync, statSync } from 'node:fs';
import { uptime } from 'node:os';
import { basename } from 'node:path';
import { fromBytes } from '../path.js';

// What Linux says of its mounts. Other systems say nothing here.

/** Each has a directory in /sys/fs for every mounted device, made anew at each mount. */
const IN_SYSFS = ['ext4', 'xfs', 'f2fs'];

function orNothing(read: () => string): string {
  try {
    return read();
  } catch {
    return '';
  }
}

const bootId = orNothing(() => readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim());

/** With one character for each byte. */
function mountPoints(): string[] {
  if (process.platform !== 'linux' || bootId === '') return [];
  return readFileSync('/proc/self/mountinfo', 'latin1')
    .split('\n')
    .map((line) => line.split(' ', 5)[4] ?? '')
    .map((point) =>
      point.replace(/\\([0-7]{3})/g, (_, octal: string) => String.fromCharCode(parseInt(octal, 8))),
    );
}

const prefixOf = (root: string) => `${Buffer.from(root).toString('latin1')}/`;
const decode = (point: string) => fromBytes(Buffer.from(point, 'latin1'));

/** The mount points below `root`, which must have no symlink in it, as paths from there. */
export function mountPointsBelow(root: string): string[] {
  const prefix = prefixOf(root);
  return mountPoints()
    .filter((point) => point.startsWith(prefix))
    .map((point) => decode(point.slice(prefix.length)));
}

/** Where the volume that holds `root` is mounted. Empty for the system's own root. */
export function mountPointOf(root: string): string {
  const prefix = prefixOf(root);
  const above = mountPoints().filter((point) => prefix.startsWith(`${point}/`));
  return decode(above.reduce((deepest, point) => (point.length > deepest.length ? point : deepest), ''));
}

/** The time for which the kernel holds a filesystem's unwritten data. Nothing is lost within one. */
export interface Mounting {
  readonly boot: string;
  /** Tells one mount of the device from the next. A bind mount, or a new container, leaves it as it is. */
  readonly superblock: string;
}

export function mountingOf(device: number): Mounting {
  const major = (device >>> 8) & 0xfff;
  const minor = (device & 0xff) | ((device >>> 12) & 0xfff00);
  const superblock = orNothing(() => {
    if (major === 0) return '';
    const name = basename(readlinkSync(`/sys/dev/block/${major}:${minor}`));
    return IN_SYSFS.map((type) => statSync(`/sys/fs/${type}/${name}`, { throwIfNoEntry: false })?.ino).join(
      '',
    );
  });
  return { boot: bootId, superblock };
}

export const sinceBootMs = (): number => uptime() * 1000;
