// Joins the agent's 300 modules into a few files, which halves the time that loading them takes, and the
// status page's into one. Run it after tsc.
import fs from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';

const root = fileURLToPath(new URL('..', import.meta.url));
const output = join(root, 'dist/bundle');
const INLINED = ['zod', 'yaml'];
/** A user's policy module and the CLI must see the same classes as the agent. */
const SHARED = /\/dist\/src\/(?:sync-policy\/|base\/errors\.js)/;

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

await build({
  input: join(root, 'dist/agents/cli/run-agent.js'),
  platform: 'node',
  plugins: [keepPlaces],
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
const licenceOf = (name) =>
  `${name}\n\n${fs.readFileSync(join(root, 'node_modules', name, 'LICENSE'), 'utf8')}`;
fs.writeFileSync(join(output, 'LICENSES'), INLINED.map(licenceOf).join('\n\n'));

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
