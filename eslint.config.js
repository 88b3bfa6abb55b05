import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import noForeignFieldWrite from './tools/lint/no-foreign-field-write.js';

// A layer may import only the layers after it.
const layers = [
  'cli',
  'top',
  'doctor',
  'import',
  'app',
  'cluster',
  'admin',
  'observe',
  'relay',
  'login',
  'pools',
  'clients',
  'activity',
  'auth',
  'catalog',
  'budget',
  'hosts',
  'server',
  'session',
  'sql',
  'net',
  'protocol',
  'scram',
  'config',
  'base',
];
const socketFree = new Set(['activity', 'session', 'sql', 'protocol', 'scram']);

const onlyBelow = (folder) => ({
  regex: `^(\\.\\./)+(${['main\\.js', ...layers.slice(0, layers.indexOf(folder)).map((above) => `${above}/`)].join('|')})`,
  message: `${folder}/ may import only the layers below it.`,
});
const noSockets = (folder) => ({
  regex: '^(node:(net|tls|timers)|(\\.\\./)+(net/|base/clock))',
  message: `${folder}/ is free of sockets and clocks.`,
});
const restrict = (path, ...patterns) => ({
  files: [`src/${path}/**/*.ts`],
  rules: { 'no-restricted-imports': ['error', { patterns: patterns.filter(Boolean) }] },
});

const importOrder = layers.map((layer) =>
  restrict(layer, onlyBelow(layer), socketFree.has(layer) && noSockets(layer)),
);

export default defineConfig(
  { ignores: ['dist', '.cache'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts', 'tools/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
    },
  },
  {
    files: ['src/**/*.ts'],
    plugins: { local: { rules: { 'no-foreign-field-write': noForeignFieldWrite } } },
    rules: { 'local/no-foreign-field-write': 'error' },
  },
  importOrder,
);
