import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { causeOf, codeOf, messageOf } from '../base/errors.js';
import { LIMITS } from '../base/limits.js';
import { refusal, type Bytes } from './entries.js';

export interface Compression {
  readonly name: string;
  /** Of the first bytes, in hex. */
  readonly magic: RegExp;
  /** Decompresses its input to its output. Node does gzip itself. */
  readonly command?: readonly [string, ...string[]];
  /** Arguments that hold the command to the limit on memory, for formats that can ask for more. */
  readonly limit?: string;
}

const MOST_MEMORY_MIB = 256;
const XZ_LIMIT = `--memlimit-decompress=${MOST_MEMORY_MIB}MiB`;

const COMPRESSIONS: readonly Compression[] = [
  { name: 'gzip', magic: /^1f8b/ },
  { name: 'xz', magic: /^fd377a585a00/, command: ['xz', '-dc'], limit: XZ_LIMIT },
  { name: 'lzma', magic: /^5d0000/, command: ['xz', '-dc', '--format=lzma'], limit: XZ_LIMIT },
  {
    name: 'zstd',
    // pzstd begins with a frame to skip.
    magic: /^(?:28b52ffd|5.2a4d18)/,
    command: ['zstd', '-dc', '--long=31'],
    limit: `--memory=${MOST_MEMORY_MIB}MiB`,
  },
  { name: 'bzip2', magic: /^425a683[1-9]/, command: ['bzip2', '-dc'] },
  { name: 'lz4', magic: /^(?:04224d18|02214c18)/, command: ['lz4', '-dc'] },
  { name: 'lzip', magic: /^4c5a4950/, command: ['lzip', '-dc'] },
  { name: 'lzop', magic: /^894c5a4f/, command: ['lzop', '-dc'] },
  { name: 'compress', magic: /^1f9d/, command: ['gzip', '-dc'] },
];

export const compressionOf = (start: Buffer): Compression | undefined =>
  COMPRESSIONS.find(({ magic }) => magic.test(start.toString('hex', 0, 8)));

async function* gunzipped(source: Bytes): AsyncGenerator<Buffer> {
  try {
    const gunzip = createGunzip({ chunkSize: 256 * 1024 });
    yield* pipeline(Readable.from(source), gunzip, () => undefined) as AsyncIterable<Buffer>;
  } catch (error) {
    if (!codeOf(error)?.startsWith('Z_')) throw error;
    throw refusal('bad-archive', `the archive is damaged or cut off: ${messageOf(error)}`);
  }
}

const forShell = (word: string) => (/^[\w./@+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

/** The caller must end the generator, which ends the program. `file` is what a message calls the archive. */
export async function* decompressed(
  source: Bytes,
  { name, command, limit }: Compression,
  file: string,
): AsyncGenerator<Buffer> {
  if (!command) {
    yield* gunzipped(source);
    return;
  }
  const [program, ...args] = command;
  const byHand = `run \`${command.join(' ')} < ${forShell(file)} > unpacked.tar\` and send that under the same deployment name`;
  // The program needs none of the agent's secrets, and takes options from variables such as XZ_OPT.
  const child = spawn(program, limit ? [...args, limit] : args, { env: { PATH: process.env.PATH } });
  await once(child, 'spawn').catch((error: unknown) => {
    const cause = codeOf(error) === 'ENOENT' ? 'is not installed' : `cannot be started (${causeOf(error)})`;
    throw refusal(
      'bad-archive',
      `the archive is compressed with ${name}, and ${program} ${cause} where it is unpacked; install it there, or ${byHand}`,
    );
  });
  const closed = new Promise((resolve) => child.on('close', resolve));
  let complaint = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => {
    complaint = (complaint + text).slice(-LIMITS.reasonChars);
  });
  let broke: Error | undefined;
  const input = Readable.from(source).on('error', (error) => {
    broke = error;
    child.stdin.destroy();
  });
  input.pipe(child.stdin).on('error', () => undefined);
  try {
    yield* child.stdout as AsyncIterable<Buffer>;
    const code = await closed;
    if (broke) throw broke;
    if (code === 0) return;
    const said = complaint.trim().replace(/\s+/g, ' ');
    throw refusal(
      'bad-archive',
      /memory/i.test(said)
        ? `the archive needs more than ${MOST_MEMORY_MIB} MiB of memory to decompress; ${byHand}`
        : `the archive is damaged or cut off: ${said || `${program} failed`}`,
    );
  } finally {
    input.destroy();
    child.kill('SIGKILL');
  }
}
