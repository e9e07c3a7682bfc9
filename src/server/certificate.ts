// Builds the self-signed X.509 certificate that presents our key to a bastion. Node can read certificates, but not make
// them.

import { createPublicKey, type KeyObject, sign } from 'node:crypto';

function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const { length } = body;
  const size =
    length < 0x80 ? [length] : length < 0x100 ? [0x81, length] : [0x82, length >> 8, length & 0xff];
  return Buffer.concat([Buffer.of(tag, ...size), body]);
}

const sequence = (...parts: Uint8Array[]): Buffer => der(0x30, ...parts);

const ED25519 = sequence(der(0x06, Buffer.of(0x2b, 0x65, 0x70)));
const COMMON_NAME = der(0x06, Buffer.of(0x55, 0x04, 0x03));

/**
 * Returns the certificate in PEM. It never expires (RFC 5280, section 4.1.2.5), because the bastion checks only the
 * key.
 */
export function selfSignedCertificate(key: KeyObject): string {
  const name = sequence(der(0x31, sequence(COMMON_NAME, der(0x0c, Buffer.from('tlog-cosigner')))));
  const version = der(0xa0, der(0x02, Buffer.of(2)));
  const serial = der(0x02, Buffer.of(1));
  const validity = sequence(
    der(0x17, Buffer.from('200101000000Z')),
    der(0x18, Buffer.from('99991231235959Z')),
  );
  const spki = createPublicKey(key).export({ format: 'der', type: 'spki' });
  const content = sequence(version, serial, ED25519, name, validity, name, spki);
  const certificate = sequence(content, ED25519, der(0x03, Buffer.of(0), sign(null, content, key)));
  const lines = certificate.toString('base64').replace(/.{1,64}/g, '$&\n');
  return `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`;
}
