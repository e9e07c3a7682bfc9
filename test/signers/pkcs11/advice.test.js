import { expect, test } from 'vitest';
import { describeLack } from '../../../signers/pkcs11/advice.ts';
import { KEY_KINDS } from '../../../signers/pkcs11/key-kinds.ts';

const YUBICO = 'YubiHSM PKCS#11 Library';

test.each([
  ['ed25519', YUBICO, 50, [0x1041], /^Yubico's module .* 2\.6\.0 on, so upgrade it$/],
  ['ed25519', YUBICO, 60, [0x1041], /^the token offers no Ed25519.*with ECDSA\./],
  ['ml-dsa-44', YUBICO, 50, [0x1], /^the token offers no ML-DSA-44.*with RSA\./],
  ['ed25519', 'TPM2.0 Cryptoki', 0, [0x1, 0x1041], /^the token offers no Ed25519.*with RSA, ECDSA\./],
  ['ed25519', 'Another', 0, [0x80001057], /no scheme that we know.*set "mechanism"/],
])('a lack of %s in %s 2.%d is put truly', (algorithm, libraryDescription, minor, mechanisms, words) => {
  const library = { libraryDescription, libraryVersion: { major: 2, minor } };
  expect(describeLack(KEY_KINDS[algorithm], mechanisms, library)).toMatch(words);
});
