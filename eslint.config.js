import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** Which folders of src/ each one may import. */
const LAYERS = {
  formats: [],
  merkle: [],
  trust: ['formats', 'merkle'],
  store: ['formats'],
  state: ['formats', 'merkle', 'store'],
  engine: ['formats', 'merkle', 'trust', 'store', 'state'],
  client: ['formats', 'merkle', 'trust'],
  server: ['formats', 'merkle', 'trust', 'state', 'engine'],
  config: ['formats', 'merkle', 'trust', 'store', 'state', 'engine', 'client', 'server'],
  service: ['formats', 'merkle', 'trust', 'store', 'state', 'engine', 'client', 'server', 'config'],
  operations: ['formats', 'merkle', 'trust', 'store', 'state', 'engine', 'client', 'config', 'service'],
  cli: [
    'formats',
    'merkle',
    'trust',
    'store',
    'state',
    'engine',
    'client',
    'server',
    'config',
    'service',
    'operations',
  ],
};
const WITHOUT_IO = ['formats', 'merkle', 'trust', 'state', 'engine'];

const restrict = (folder, patterns) => ({
  files: [`${folder}/**/*.ts`],
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});

const layers = Object.entries(LAYERS).map(([layer, allowed]) => {
  const others = Object.keys(LAYERS).filter((name) => name !== layer && !allowed.includes(name));
  const patterns = [
    {
      regex: `^(\\.\\./)+(${[...others, 'index', 'testing'].join('|')})(/|\\.ts$)`,
      message: 'Imports run one way: see docs/architecture.md.',
    },
  ];
  if (WITHOUT_IO.includes(layer)) {
    patterns.push({
      regex:
        '^node:(?!crypto$)|/store/(?!(store|anchor|format)\\.ts$)|/signers/(?!(signer|algorithms|openssh|saved-text)\\.ts$)',
      message: `src/${layer} does no I/O of its own.`,
    });
  }
  return restrict(`src/${layer}`, patterns);
});

export default defineConfig(
  globalIgnores(['dist', '.cache', '.local-witness']),
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts', 'signers/**/*.ts'],
    extends: [tseslint.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
    },
  },
  restrict('signers', [{ regex: '/src/', message: 'Signers know nothing of logs.' }]),
  layers,
);
