import { crc32, deflateRawSync } from 'node:zlib';

/** Little-endian `[bytes, value]` fields after a signature. */
export function record(signature, ...fields) {
  const encoded = fields.map(([bytes, value]) => {
    const wide = Buffer.alloc(8);
    wide.writeBigUInt64LE(BigInt(value));
    return wide.subarray(0, bytes);
  });
  return Buffer.concat([Buffer.from(signature, 'latin1'), ...encoded]);
}

/**
 * A zip of `{ path, text }` entries, whose other fields may lie. `shift` is added to every offset, as
 * for a prefix. `zip64` is the extensible data of a zip64 end record.
 */
export function craftZip(
  entries,
  { shift = 0, zip64, comment = '', signature, count = entries.length } = {},
) {
  const [body, directory] = [[], []];
  let offset = shift;
  for (const { path, text = '', method = 8, flags = 0, host = 3, mode = 0o100644, ...lies } of entries) {
    const [name, data] = [Buffer.from(path), Buffer.from(text)];
    const packed = method === 8 ? deflateRawSync(data) : data;
    // prettier-ignore
    const shared = [[2, 20], [2, flags], [2, method], [2, 0], [2, 0x5021], [4, lies.crc ?? crc32(data)],
      [4, packed.length], [4, lies.size ?? data.length], [2, name.length], [2, 0]];
    const place = [4, lies.sameAsFirst ? shift : offset];
    directory.push(record('PK\x01\x02', [1, 20], [1, host], ...shared, [8, 0], [2, mode], place), name);
    if (lies.sameAsFirst) continue;
    body.push(record('PK\x03\x04', ...shared), name, packed);
    offset += 30 + name.length + packed.length;
  }
  const size = Buffer.concat(directory).length;
  if (signature) directory.push(record('PK\x05\x05', [2, signature.length]), signature);
  if (zip64) {
    // prettier-ignore
    directory.push(
      record('PK\x06\x06', [8, 44 + zip64.length], [2, 45], [2, 45], [8, 0], [8, count], [8, count], [8, size], [8, offset]),
      zip64,
      record('PK\x06\x07', [4, 0], [8, offset + size], [4, 1]),
    );
  }
  const note = Buffer.from(comment);
  const place = [4, zip64 ? 0xffffffff : offset];
  const end = record('PK\x05\x06', [4, 0], [2, count], [2, count], [4, size], place, [2, note.length]);
  return Buffer.concat([...body, ...directory, end, note]);
}
