import { printable } from '../printable.js';

let write = (line: string) => console.log(line);

/** The lines that `print` would have printed. */
export function captureLines(print: () => void): string[] {
  const lines: string[] = [];
  const before = write;
  write = (line) => void lines.push(line);
  try {
    print();
  } finally {
    write = before;
  }
  return lines;
}

/** Left-aligned columns, two spaces apart. */
export function printTable(header: readonly string[], rows: readonly (readonly string[])[]): void {
  const lines = [header, ...rows].map((row) => row.map(printable));
  const widths = header.map((_, column) =>
    Math.min(60, Math.max(...lines.map((line) => line[column]?.length ?? 0))),
  );
  for (const line of lines)
    write(
      line
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join('  ')
        .trimEnd(),
    );
}

export function printLine(text: string): void {
  write(printable(text));
}

/** On standard error, where it disturbs no reader of the output. */
export function printNote(text: string): void {
  console.error(printable(text));
}

/** JSON leaves some controls and the direction marks as they are, and a terminal would obey them. */
export function printJson(body: unknown, indent = 2): void {
  const escape = (char: string) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`;
  console.log(
    JSON.stringify(body, null, indent).replace(/[\u007f-\u009f\u2028-\u202e\u2066-\u2069]/g, escape),
  );
}

export function formatBytes(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, bytes)) / 3));
  return power === 0 ? `${bytes} B` : `${(bytes / 1000 ** power).toFixed(1)} ${'kMGT'.charAt(power - 1)}B`;
}

/** In the reader's time zone. */
export function formatTime(iso: string): string {
  const time = new Date(iso);
  return new Date(time.getTime() - time.getTimezoneOffset() * 60_000)
    .toISOString()
    .slice(0, 19)
    .replace('T', ' ');
}

export function formatDuration(ms: number): string {
  const seconds = Math.ceil(ms / 1000);
  if (seconds < 120) return `${seconds}s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)}m`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)}h` : `${Math.floor(seconds / 86_400)}d`;
}

/** One word for a shell, in a command that we suggest. */
export function shellWord(text: string): string {
  return /^[\w@%+=:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`;
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}
