// Joins the program's modules, and the packages that most starts need, into a few files for
// agents/cli/load-bundle.ts, and the status page's into one. Run it after tsc.
import fs from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';
import { Visitor } from 'rolldown/utils';

const root = fileURLToPath(new URL('..', import.meta.url));
const output = join(root, 'dist/bundle');
const INLINED = ['commander', 'express', 'ignore', 'pino', 'yaml', 'zod'];
/** A user's policy module and the CLI must see the same classes as the agent. */
const SHARED = /\/dist\/src\/(?:sync-policy\/|base\/errors\.js)/;

const packages = new Set();

const keepPlaces = {
  name: 'keep-places',
  resolveId(source, importer) {
    if (!importer?.startsWith(join(root, 'dist'))) return null;
    if (!source.startsWith('.')) return INLINED.includes(source) ? null : { id: source, external: true };
    const file = resolve(dirname(importer), source);
    return SHARED.test(file) ? { id: relative(output, file), external: true } : null;
  },
  transform: (code, file) =>
    code.includes('import.meta.url')
      ? code.replaceAll(
          'import.meta.url',
          `new URL(${JSON.stringify(relative(output, file))}, import.meta.url).href`,
        )
      : null,
};

const forLoader = {
  name: 'for-loader',
  // Code that comes from V8's cache cannot import by itself.
  renderChunk(code, { moduleIds }) {
    for (const id of moduleIds) packages.add(/^.*\/node_modules\/(?:@[^/]+\/)?[^/]+/.exec(id)?.[0]);
    const starts = [];
    new Visitor({ ImportExpression: ({ start }) => starts.push(start) }).visit(this.parse(code));
    return starts.reduceRight((text, at) => `${text.slice(0, at)}__${text.slice(at)}`, code);
  },
};

await build({
  input: join(root, 'dist/agents/cli/program.js'),
  platform: 'node',
  plugins: [keepPlaces, forLoader],
  makeAbsoluteExternalsRelative: false,
  // Importing a CommonJS package or a built-in from an ES module costs more than loading it.
  output: {
    dir: output,
    format: 'cjs',
    cleanDir: true,
    entryFileNames: '[name].cjs',
    chunkFileNames: '[name].cjs',
    comments: false,
  },
});

function licenceOf(directory) {
  const { name, version, license } = JSON.parse(fs.readFileSync(join(directory, 'package.json'), 'utf8'));
  const file = fs.readdirSync(directory).find((entry) => /^licen[cs]e/i.test(entry));
  return `${name} ${version}\n\n${file ? fs.readFileSync(join(directory, file), 'utf8') : license}`;
}
packages.delete(undefined);
fs.writeFileSync(join(output, 'LICENSES'), [...packages].sort().map(licenceOf).join('\n\n'));

const [pageSource, page] = [join(root, 'src/page'), join(root, 'dist/page')];
await build({
  input: join(pageSource, 'main.ts'),
  platform: 'browser',
  output: { dir: page, format: 'esm', cleanDir: true, comments: false },
});
for (const name of ['index.html', 'icon.svg']) fs.copyFileSync(join(pageSource, name), join(page, name));
const sheets = ['base', 'parts', 'grid'].map((name) =>
  fs.readFileSync(join(pageSource, `styles/${name}.css`)),
);
fs.writeFileSync(join(page, 'style.css'), sheets.join('\n'));
