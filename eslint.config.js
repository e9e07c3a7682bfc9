import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';

/** The folders of src/, in order. Each may import only from those before it, and not from those in `EXCEPT`. */
const ORDER = [
  'formats',
  'merkle',
  'trust',
  'store',
  'state',
  'compat',
  'upgrade',
  'scheduler',
  'engine',
  'client',
  'server',
  'mirror',
  'config',
  'service',
  'operations',
  'cli',
];
const EXCEPT = {
  merkle: ['formats'],
  store: ['merkle', 'trust'],
  // The scheduler knows no rule about trees, and cannot reach the state or a key.
  scheduler: ['merkle', 'trust', 'store', 'state', 'compat', 'upgrade'],
  engine: ['compat', 'upgrade'],
  client: ['store', 'state', 'compat', 'upgrade', 'scheduler', 'engine'],
};
const WITHOUT_IO = ['formats', 'merkle', 'trust', 'state', 'scheduler', 'engine'];

/** What `tlog-cosigner/verify` is made of, which also runs in a browser. */
const PORTABLE = [
  'src/{formats,merkle,trust}/**/*.ts',
  'src/{verify,errors,sha256,quorum-report}.ts',
  'signers/{signer,public-keys,openssh,saved-text,weak-points}.ts',
  'signers/platform/{browser,ml-dsa}.ts',
];
const NODE_GLOBALS = Object.keys(globals.node).filter((name) => !(name in globals.browser));

const restrict = (folder, patterns) => ({
  files: [`${folder}/**/*.ts`],
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});

const layers = ORDER.map((layer, index) => {
  const others = [...ORDER.slice(index + 1), ...(EXCEPT[layer] ?? [])];
  const patterns = [
    {
      regex: `^(\\.\\./)+(${[...others, 'index', 'testing'].join('|')})(/|\\.ts$)`,
      message: 'Imports run one way: see docs/architecture.md.',
    },
  ];
  if (WITHOUT_IO.includes(layer)) {
    patterns.push({
      regex:
        '^node:(?!crypto$)|/store/(?!(store|anchor|format|rows)\\.ts$)|/signers/(?!(signer|algorithms|public-keys|platform/types|openssh|saved-text|weak-points)\\.ts$)',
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
  {
    files: ['src/{errors,files,sha256,quorum-report}.ts'],
    rules: {
      'no-restricted-imports': [
        'error',
        {
          patterns: [
            { regex: `^\\./(${ORDER.slice(1).join('|')})/`, message: 'Every folder imports this file.' },
          ],
        },
      ],
    },
  },
  layers,
  {
    files: PORTABLE,
    rules: {
      'no-restricted-globals': ['error', ...NODE_GLOBALS],
      'no-restricted-syntax': [
        'error',
        {
          selector: 'ImportDeclaration[source.value=/^node:|algorithms\\.ts$/]',
          message: "This file also runs in a browser. Import from 'buffer' or '#platform'.",
        },
      ],
    },
  },
);
