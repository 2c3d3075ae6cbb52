import { Header } from 'tar/header';

/** A tar of `{ path, text }` entries, with any other header fields as they are given. */
export function tarOf(entries) {
  const blocks = entries.flatMap(({ text = '', ...fields }) => {
    const [header, body] = [Buffer.alloc(512), Buffer.from(text)];
    new Header({ type: 'File', mode: 0o644, mtime: new Date(), size: body.length, ...fields }).encode(header);
    return [header, body, Buffer.alloc(-body.length & 511)];
  });
  return Buffer.concat([...blocks, Buffer.alloc(1024)]);
}
