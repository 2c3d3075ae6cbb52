const DURATION_UNITS: Record<string, number> = {
  '': 1,
  ms: 1,
  s: 1e3,
  m: 6e4,
  h: 3.6e6,
  d: 8.64e7,
  w: 6.048e8,
};
const SIZE_UNITS: Record<string, number> = {
  '': 1,
  b: 1,
  kb: 1e3,
  mb: 1e6,
  gb: 1e9,
  tb: 1e12,
  kib: 2 ** 10,
  mib: 2 ** 20,
  gib: 2 ** 30,
  tib: 2 ** 40,
};

function parseQuantity(text: string, units: Record<string, number>): number | undefined {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?)\s*([a-z]*)$/i.exec(text.trim()) ?? [];
  const factor = Object.hasOwn(units, unit.toLowerCase()) ? units[unit.toLowerCase()] : undefined;
  return amount === undefined || factor === undefined ? undefined : Number(amount) * factor;
}

export const DURATION_FORMS = 'milliseconds, or a duration such as 500ms, 5s, 10m, 2h or 30d';

/** In milliseconds. A capital M is refused, as it may mean months. */
export function parseDuration(text: string): number | undefined {
  return /M\s*$/.test(text) ? undefined : parseQuantity(text, DURATION_UNITS);
}

export function parseSize(text: string): number | undefined {
  return parseQuantity(text, SIZE_UNITS);
}
