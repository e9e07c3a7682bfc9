// Folds our modules that `cosigner verify` needs into its one file. Loading them singly takes longer than verifying.

import { build } from 'rolldown';

const file = './dist/src/cli/verify.js';

// The rest of the command must see the same error class, and packages stay where an audit finds them.
await build({ input: file, platform: 'node', external: [/^[^./]/, /\/errors\.js$/], output: { file } });
