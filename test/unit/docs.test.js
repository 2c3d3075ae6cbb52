import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { PROBLEM_CODES } from '../../dist/src/base/problems.js';
import { cli, startCluster } from '../support/cluster.js';

const root = fileURLToPath(new URL('../..', import.meta.url));
const read = (file) => fs.readFileSync(join(root, file), 'utf8');
const pages = fs
  .readdirSync(join(root, 'docs'))
  .flatMap((name) => (name.endsWith('.md') ? `docs/${name}` : []));
const lackingIn = (page, names) => names.filter((name) => !read(page).includes(name));

const anchorsOf = (file) =>
  Array.from(read(file).matchAll(/^#+ (.*)$/gm), ([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

test('every link leads somewhere, and the README leads to every page', () => {
  const broken = ['README.md', 'CONTRIBUTING.md', ...pages].flatMap((page) =>
    Array.from(read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)).flatMap(([link, path, anchor]) => {
      const target = path === '' ? page : join(dirname(page), path);
      const sound =
        fs.existsSync(join(root, target)) && (anchor === '' || anchorsOf(target).includes(anchor));
      return sound ? [] : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
  expect(lackingIn('README.md', pages)).toEqual([]);
});

test('the reference has every command, config key and problem code', async () => {
  const commands = Array.from(
    (await cli(['--help'])).stdout.split('Commands:')[1].matchAll(/^ {2}(?!help)(\w+)/gm),
    ([, name]) => `\`${name}`,
  );
  expect(commands.length).toBeGreaterThan(20);
  expect(lackingIn('docs/cli.md', commands)).toEqual([]);
  const keys = Object.keys(JSON.parse(read('docs/config.schema.json')).properties).filter(
    (key) => key !== '$schema',
  );
  expect(
    lackingIn(
      'docs/config.md',
      keys.map((key) => `\`${key}`),
    ),
  ).toEqual([]);
  expect(
    lackingIn(
      'docs/operations.md',
      PROBLEM_CODES.map((code) => `\`${code}\``),
    ),
  ).toEqual([]);
});

test('the reference has every route', async () => {
  const [, node] = await startCluster(1, { file: 'one' });
  const routes = Object.keys((await node.get('/openapi.json')).paths).map((path) =>
    path.replace('{revision}', 'REV').replace(/\{(\w+)\}/, (_, name) => name.toUpperCase()),
  );
  expect(lackingIn('docs/http.md', routes)).toEqual([]);
});
