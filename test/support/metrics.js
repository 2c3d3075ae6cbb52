/** The samples of a scrape by series, without the prefix: `{ 'members{state="in-sync"}': 2 }`. */
export function samplesIn(text) {
  const lines = text.split('\n').filter((line) => line !== '' && !line.startsWith('#'));
  return Object.fromEntries(
    lines
      .map((line) => /^deploysync_(.+) (\S+)$/.exec(line))
      .map(([, series, value]) => [series, Number(value)]),
  );
}

/** The names that a scrape declares, with or without samples. */
export const namesIn = (text) => Array.from(text.matchAll(/^# TYPE (\S+)/gm), ([, name]) => name);

export const scrapeText = async (node) => (await node.request('/metrics')).text();
export const scrape = async (node) => samplesIn(await scrapeText(node));
