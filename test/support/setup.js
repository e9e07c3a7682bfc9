import fc from 'fast-check';

fc.configureGlobal({ seed: Number(process.env.COSIGNER_SEED ?? 6962) });
