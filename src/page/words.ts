export const number = (count: number): string => count.toLocaleString('en');

export const counted = (count: number, noun: string): string =>
  `${number(count)} ${noun}${count === 1 ? '' : 's'}`;

export const capitalized = (text: string): string => text.charAt(0).toUpperCase() + text.slice(1);

export const messageOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export function bytes(count: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(1, count)) / 3));
  return power === 0 ? `${count} B` : `${(count / 1000 ** power).toFixed(1)} ${'kMGT'.charAt(power - 1)}B`;
}

export function duration(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)} ms`;
  if (ms < 60_000) return `${Math.floor(ms / 1000)} s`;
  if (ms < 5_400_000) return `${Math.round(ms / 60_000)} min`;
  return ms < 172_800_000 ? `${Math.round(ms / 3_600_000)} h` : `${Math.round(ms / 86_400_000)} days`;
}

/** The middle goes, since the end of a path or of a hook's output says most. */
export function shortened(text: string, most: number): string {
  const chars = text.length > most ? Array.from(text) : [];
  if (chars.length <= most) return text;
  return `${chars.slice(0, most / 2).join('')}…${chars.slice(-most / 2).join('')}`;
}

/** `a`, `a and b`, or `a, b, c and 4 more`. */
export function listed(names: readonly string[], most = 3): string {
  const shown = names.slice(0, most).map((name) => shortened(name, 60));
  const last = names.length > most ? `${number(names.length - most)} more` : shown.pop();
  return shown.length > 0 ? `${shown.join(', ')} and ${last ?? ''}` : (last ?? '');
}

export const are = (names: readonly string[]): string =>
  `${listed(names)} ${names.length === 1 ? 'is' : 'are'}`;
