/** Text that is safe on a terminal: controls and direction marks are escaped, and raw bytes shown. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\p{Cs}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu, (char) => {
    const code = char.charCodeAt(0);
    const byte = code < 0x80 || (code >= 0xdc80 && code <= 0xdcff);
    return byte
      ? `\\x${(code & 0xff).toString(16).padStart(2, '0')}`
      : `\\u${code.toString(16).padStart(4, '0')}`;
  });
}
