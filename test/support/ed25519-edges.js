// Ed25519 signatures on which implementations are known to disagree. See "Taming the many EdDSAs"
// (eprint.iacr.org/2020/1244).

import { createHash } from 'node:crypto';
import { Point } from '@noble/ed25519';

const { n, p } = Point.CURVE();
const encode = (value) => Buffer.from(value.toString(16).padStart(64, '0'), 'hex').reverse();
const decode = (bytes) => BigInt(`0x${Buffer.from(bytes).reverse().toString('hex')}`);
const ORDER_8 = Point.fromHex('c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a');

/** The point [scalar]B + [torsion]T, where T has order 8. */
const point = (scalar, torsion) => ({
  scalar,
  bytes: Point.BASE.multiplyUnsafe(scalar).add(ORDER_8.multiplyUnsafe(torsion)).toBytes(),
});

const POINTS = {
  ordinary: point(1234567n, 0n),
  'mixed order': point(7654321n, 1n),
  'order 1': point(0n, 0n),
  'order 2': point(0n, 4n),
  'order 4': point(0n, 2n),
  'order 8': point(0n, 1n),
  'y above p': { scalar: 0n, bytes: encode(p + 1n) },
  'negative zero x': { scalar: 0n, bytes: encode(1n + 2n ** 255n) },
  'off the curve': { scalar: 0n, bytes: encode(2n) },
};

/**
 * Signs the message with every kind of point as the key A and as R, and with S both reduced and not. Whether the
 * parts of small order cancel depends on the message, so try many.
 */
export function edgeSignatures(message) {
  return Object.entries(POINTS).flatMap(([key, A]) =>
    Object.entries(POINTS).flatMap(([nonce, R]) => {
      const k = decode(createHash('sha512').update(R.bytes).update(A.bytes).update(message).digest());
      const S = (R.scalar + k * A.scalar) % n;
      return Object.entries({ reduced: S, 'too large': S + n }).map(([scalar, value]) => ({
        kind: `A ${key}, R ${nonce}, S ${scalar}`,
        publicKey: Buffer.from(A.bytes),
        signature: Buffer.concat([R.bytes, encode(value)]),
      }));
    }),
  );
}
