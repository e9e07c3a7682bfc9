import fc from 'fast-check';
import { SEED } from './random.js';

fc.configureGlobal({ seed: SEED });

// Tests talk to their own servers on loopback, which a developer's proxy could not reach.
for (const name of Object.keys(process.env)) if (/^(https?|no)_proxy$/i.test(name)) delete process.env[name];
// Nor do they need a developer's certificates, which every command that they start would take 60 ms to read.
delete process.env.NODE_EXTRA_CA_CERTS;
