import fs from 'node:fs';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import typescript from 'typescript-eslint';

// Imports point one way: a folder may use only the layers after its own.
const layers = [
  ['agents', 'page'],
  ['http'],
  ['inspect', 'sites', 'conflicts'],
  ['git', 'stores', 'etcd'],
  ['deploy'],
  ['release'],
  ['master', 'member'],
  ['cluster', 'sync-policy'],
  ['repository'],
  ['base'],
];
const unplaced = fs
  .readdirSync(new URL('src', import.meta.url), { withFileTypes: true })
  .find((entry) => entry.isDirectory() && !layers.flat().includes(entry.name));
if (unplaced) throw new Error(`give src/${unplaced.name} its place among the layers in eslint.config.js`);

const oneWayImports = layers.slice(1).flatMap((layer, index) =>
  layer.map((folder) => {
    const forbidden = layers
      .slice(0, index + 2)
      .flat()
      .filter((other) => other !== folder);
    const group = forbidden.map((other) => `**/${other}/**`);
    return {
      files: [`src/${folder}/**`],
      rules: {
        'no-restricted-imports': ['error', { patterns: [{ group, message: 'See docs/architecture.md.' }] }],
      },
    };
  }),
);

const nodeGlobals = [
  'AbortController',
  'AbortSignal',
  'Buffer',
  'URL',
  'btoa',
  'clearInterval',
  'clearTimeout',
  'console',
  'fetch',
  'performance',
  'process',
  'setImmediate',
  'setInterval',
  'setTimeout',
  'structuredClone',
];

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  {
    files: ['**/*.js'],
    languageOptions: { globals: Object.fromEntries(nodeGlobals.map((name) => [name, 'readonly'])) },
  },
  {
    files: ['**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      // `return done()` is how we leave a function early.
      '@typescript-eslint/no-confusing-void-expression': 'off',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_' }],
      // It takes a field that was checked before an `await` to be unchanged after it.
      '@typescript-eslint/no-unnecessary-condition': 'off',
    },
  },
  oneWayImports,
  {
    files: ['{src,agents}/**/*.ts'],
    ignores: ['src/repository/store/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector:
            "MemberExpression[property.name=/^(packs|index)$/]:matches([object.name='store'], [object.property.name='store'])",
          message: "The content store's packs and index are its own.",
        },
      ],
    },
  },
  {
    // The page runs in a browser. It shares the agent's types, which bring Node's with them, but none of its code.
    files: ['src/page/**/*.ts'],
    rules: {
      'no-restricted-globals': ['error', 'Buffer', 'process', 'setImmediate'],
      '@typescript-eslint/no-restricted-imports': [
        'error',
        { patterns: [{ regex: '^node:|^(\\.\\./)+(?!agents/printable)[\\w-]+/', allowTypeImports: true }] },
      ],
    },
  },
);
