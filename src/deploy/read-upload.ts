import { parseJson } from '../base/parse-json.js';
import type { ContentStore } from '../repository/store/content-store.js';
import type { Part } from '../repository/store/objects.js';
import { ByteReader } from './byte-reader.js';
import { EntryTree, quoted, refusal, type Bytes } from './entries.js';
import type { Intake } from './intake.js';
import { UPLOAD_FORMAT, uploadLine, type UploadLine } from './upload-format.js';

const MOST_LINE_BYTES = 256 * 1024;
const NEWLINE = 10;

const malformed = () => refusal('bad-upload', 'the upload is cut off or malformed');
const missing = (path: string) =>
  refusal('content-missing', `this node no longer has a part of ${quoted(path)}`);

/** Reads the CLI's upload into the store. A file is put together and hashed here, whatever the client says of it. */
export async function readUpload(
  source: Bytes,
  store: ContentStore,
  intake: Intake,
): Promise<EntryTree<Part>> {
  const reader = new ByteReader(source, malformed);
  const nextLine = async (): Promise<UploadLine> => {
    const { data } = uploadLine.safeParse(
      parseJson((await reader.readUntil(NEWLINE, MOST_LINE_BYTES)).toString()),
    );
    if (!data) throw malformed();
    return data;
  };
  async function* chunksOf({ path, size, chunks }: { path: string; size: number; chunks: number }) {
    for (let left = chunks, bytesLeft = size; left > 0; left--) {
      const line = await nextLine();
      if (line.type !== 'chunk' || (bytesLeft -= line.size) < 0) throw malformed();
      const bytes = line.sent ? await reader.read(line.size) : store.read(line.hash, true)?.bytes;
      if (bytes?.length !== line.size) throw missing(path);
      yield bytes;
    }
  }
  const known = ({ hash, size, path }: Part & { path: string }): Part => {
    if (!intake.has({ hash, size })) throw missing(path);
    return { hash, size };
  };

  const first = await nextLine();
  if (first.type !== 'upload') throw malformed();
  if (first.format !== UPLOAD_FORMAT)
    throw refusal(
      'newer-format',
      `the upload has format ${first.format}, and this agent reads ${UPLOAD_FORMAT}; upgrade it`,
    );
  const tree = new EntryTree<Part>();
  for (let line; (line = await nextLine()).type !== 'end';) {
    if (line.type === 'upload' || line.type === 'chunk') throw malformed();
    tree.admit(line);
    if (line.type !== 'file') continue;
    const { chunks, path } = line;
    const part = chunks === null ? known(line) : await intake.file(line, chunksOf({ ...line, chunks }));
    if (part.hash !== line.hash || part.size !== line.size)
      throw refusal('bad-upload', `${quoted(path)} changed while it was uploaded`);
    tree.fill(line, part);
  }
  if (tree.entries.size === 0 || (await reader.peek(1)).length > 0) throw malformed();
  return tree;
}
