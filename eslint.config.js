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
  engine: ['formats', 'merkle', 'trust', 'store'],
  client: ['formats', 'merkle', 'trust'],
  server: ['formats', 'merkle', 'trust', 'engine'],
  config: ['formats', 'merkle', 'trust', 'store', 'engine', 'client', 'server'],
  cli: ['formats', 'merkle', 'trust', 'store', 'engine', 'client', 'server', 'config'],
};
const WITHOUT_IO = ['formats', 'merkle', 'trust', 'engine'];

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
        '^node:(?!crypto$)|/store/(?!(store|anchor)\\.ts$)|/signers/(?!(signer|algorithms|openssh|saved-text)\\.ts$)',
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
