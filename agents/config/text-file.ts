import { isUtf8 } from 'node:buffer';
import { closeSync, openSync, readSync } from 'node:fs';
import { causeOf } from '../../src/base/errors.js';
import { configError } from './config-error.js';

const MOST_BYTES = 1024 * 1024;

function readBounded(file: string): Buffer {
  const fd = openSync(file, 'r');
  try {
    const bytes = Buffer.alloc(MOST_BYTES + 1);
    let length = 0;
    for (let count = -1; count !== 0 && length < bytes.length; length += count)
      count = readSync(fd, bytes, length, bytes.length - length, null);
    return bytes.subarray(0, length);
  } finally {
    closeSync(fd);
  }
}

function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  return (first === 0xfe && second === 0xff) || (first === 0 && second !== 0) ? 'utf-16be' : 'utf-8';
}

/** Reads text as editors and shells save it: UTF-8 or UTF-16, with or without a BOM, with any line ends. */
export function readTextFile(
  file: string,
  what: string,
  notText = 'is not UTF-8 or UTF-16 text; save it as UTF-8',
): string {
  let bytes;
  try {
    bytes = readBounded(file);
  } catch (error) {
    const name = /(?:^|\/)[0-9a-f]{32,}$/i.test(file) ? '(its name looks like the secret itself)' : file;
    throw configError(`cannot read the ${what} ${name}: ${causeOf(error)}`);
  }
  if (bytes.length > MOST_BYTES) throw configError(`the ${what} ${file} is larger than ${MOST_BYTES} bytes`);
  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding).decode(bytes);
  if (text.includes('\0') || (encoding === 'utf-8' ? !isUtf8(bytes) : text.includes('\ufffd'))) {
    throw configError(`the ${what} ${file} ${notText}`);
  }
  return text.replace(/\r\n?/g, '\n');
}
