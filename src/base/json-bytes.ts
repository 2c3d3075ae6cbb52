/** What a value weighs on the wire and in the index. */
export const jsonBytes = (value: unknown): number => Buffer.byteLength(JSON.stringify(value));

/** For rows: no more than their JSON takes, and found many times faster. */
export function leastBytesOf(value: unknown): number {
  if (typeof value === 'string') return value.length + 2;
  if (!Array.isArray(value)) return 1;
  let sum = 1;
  for (const each of value) sum += leastBytesOf(each) + 1;
  return sum;
}
