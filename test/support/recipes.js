// The recipes of docs/recipes.md, as they are written there.
import fs from 'node:fs';
import { parse } from 'yaml';
import { MAIN } from './agents.js';
import { sh } from './tools.js';

const PAGE = fs.readFileSync(new URL('../../docs/recipes.md', import.meta.url), 'utf8');

export function recipe(heading) {
  const section = PAGE.split(/^## /m).find((each) => each.startsWith(`${heading}\n`));
  const code = (language) =>
    Array.from(
      section.matchAll(new RegExp(`^\`\`\`${language}\n([^]*?)^\`\`\``, 'gm')),
      ([, text]) => text,
    ).join('');
  const { dir, ...config } = parse(code('yaml'));
  /** With the node's content directory in place of the recipe's. */
  const codeFor = (node, language) => code(language).replaceAll(dir, node.dir);
  const commandsOn = (node, cwd) =>
    codeFor(node, 'sh')
      .trim()
      .split('\n')
      .map(
        (line) => () =>
          sh(`deploysync() { "${process.execPath}" "${MAIN}" "$@"; }\n${line}`, cwd, {
            DEPLOYSYNC_URL: node.url,
            DEPLOYSYNC_TOKEN: node.cluster.token,
          }),
      );
  return { config, codeFor, commandsOn };
}
