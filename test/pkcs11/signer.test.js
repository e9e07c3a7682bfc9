import { openPkcs11Signer } from '../../signers/pkcs11/signer.ts';
import { signerContract } from '../support/signer-contract.js';
import { tempToken } from '../support/softhsm.js';

signerContract('SoftHSM', 'ed25519', () =>
  openPkcs11Signer({ uri: tempToken().uri(), algorithm: 'ed25519', baseDir: '/', generate: true }),
);
