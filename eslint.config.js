import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

// A layer may import only the layers after it.
const layers = [
  'cli',
  'app',
  'cluster',
  'admin',
  'observe',
  'client',
  'auth',
  'pool',
  'server',
  'session',
  'net',
  'protocol',
  'scram',
  'config',
  'base',
];
const socketFree = new Set(['session', 'protocol', 'scram']);

const importOrder = layers.map((layer, index) => ({
  files: [`src/${layer}/**/*.ts`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\.\\./)+(${['main\\.js', ...layers.slice(0, index).map((above) => `${above}/`)].join('|')})`,
            message: `${layer}/ may import only the layers below it.`,
          },
          ...(socketFree.has(layer)
            ? [
                {
                  regex: '^(node:(net|tls|timers)|(\\.\\./)+(net/|base/clock))',
                  message: `${layer}/ is free of sockets and clocks.`,
                },
              ]
            : []),
        ],
      },
    ],
  },
}));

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
  importOrder,
);
