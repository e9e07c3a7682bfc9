import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodePoint } from '../../../signers/pkcs11/encodings.ts';
import { findModule } from '../../../signers/pkcs11/module-path.ts';
import { parsePkcs11Uri, withAbsolutePaths } from '../../../signers/pkcs11/uri.ts';
import { tempDir } from '../../support/temp.js';

test('parses every kind of attribute', () => {
  const path = 'token=a%20b+%C3%A9;slot-id=007;library-version=2;object=k;id=%00%ffA;type=private';
  expect(parsePkcs11Uri(`pkcs11:${path}?module-name=m&pin-source=env:PIN`)).toEqual({
    token: { token: 'a b+é', 'slot-id': '7', 'library-version': '2.0' },
    key: { label: 'k', id: Buffer.of(0, 255, 65) },
    module: { name: 'm' },
    pinSource: { env: 'PIN' },
    ignored: [],
  });
});

test("names may be in either case, and vendors' attributes in the query are ignored, even twice", () => {
  const uri = 'PKCS11:Token=T;TYPE=Private?x-a=1&Module-Path=m&x-a=2&vendor_b=&PIN-Source=FILE:pin';
  expect(parsePkcs11Uri(uri)).toEqual({
    token: { token: 'T' },
    key: {},
    module: { path: 'm' },
    pinSource: { file: 'pin' },
    ignored: ['x-a', 'vendor_b'],
  });
  expect(withAbsolutePaths(uri, '/d')).toMatch(
    /\?x-a=1&module-path=\/d\/m&x-a=2&vendor_b=&pin-source=file:\/d\/pin$/,
  );
});

test('module-name may be in either case', () => {
  expect(findModule({ name: 'SoftHSM2' }, '/')).toBe(findModule({ name: 'softhsm2' }, '/'));
});

test('module-path may be a folder, which needs a module-name if it holds several modules', () => {
  const dir = tempDir();
  const find = (name) => findModule({ path: '.', name }, dir);
  writeFileSync(join(dir, 'README'), '');
  symlinkSync('absent', join(dir, 'broken.so'));
  expect(find).toThrow(/no \.so file in the folder/);
  writeFileSync(join(dir, 'libVendor.so'), '');
  symlinkSync('libVendor.so', join(dir, 'link.so'));
  expect(find()).toBe(join(dir, 'libVendor.so'));
  writeFileSync(join(dir, 'libvendor.so'), '');
  expect(find).toThrow(/several modules: "libVendor.so", "libvendor.so", "link.so"; add module-name/);
  expect(find('vendor')).toBe(join(dir, 'libvendor.so'));
  expect(find('LINK')).toBe(join(dir, 'link.so'));
  expect(() => find('softhsm2')).toThrow(/found no softhsm2.so or libsofthsm2.so in /);
});

test.each([
  ['pin', 'pin'],
  ['file:pin', 'pin'],
  ['file:/a/pin', '/a/pin'],
  ['file:///a/pin', '/a/pin'],
  ['file://localhost/a/pin', '/a/pin'],
])('pin-source=%s is the file %s', (source, file) => {
  expect(parsePkcs11Uri(`pkcs11:?module-path=m&pin-source=${source}`).pinSource).toEqual({ file });
});

test.each([
  ['pkcs11:?module-path=m&pin-value=s3cret', /has a pin-value/],
  ['pkcs11:PIN-VALUE=s3cret', /has a pin-value/],
  ['pkcs11:?module-path=m;pin-value=s3cret', /has a pin-value/],
  ['pkcs11:?module-path=m&pin=s3cret', /unknown attribute pin;/],
  ['pkcs11:?module-path=m&x-Password=s3cret', /unknown attribute x-password;/],
  ['pkcs11:?module-path=m&pin-sorce=s3cret', /unknown attribute pin-sorce;/],
  ['pkcs11:x-vendor=s3cret?module-path=m', /unknown attribute x-vendor;/],
  ['pkcs11:?module-path=m&x-vendor=1;pin-source=pin', /"&" between/],
  ['pkcs11:?module-path=m&MODULE-PATH=n', /module-path twice/],
  ['pkcs11:serial=s3cret-0123456789?module-path=m', /at most 16 bytes in serial/],
  ['pkcs11:library-version=1.256?module-path=m', /at most 255/],
  ['pkcs11:slot-id=18446744073709551616?module-path=m', /64 bits/],
  ['pkcs11:?module-path=m&s3cret', /not NAME=VALUE/],
  ['pkcs11:?module-path=m&pin-source=%7Cecho s3cret', /a command/],
  ['pkcs11:?module-path=m&pin-source=pass:s3cret', /file:PATH or env:NAME/],
  ['pkcs11:?module-path=m&pin-source=file://host/pin', /file:PATH or env:NAME/],
  ['pkcs11:?module-path=m;pin-source=pin', /"&" between/],
  ['pkcs11:module-path=m', /after the "\?"/],
  ['pkcs11:?object=k', /before the "\?"/],
  ['pkcs11:object=a;object=b?module-path=m', /object twice/],
  ['pkcs11:object=%zz?module-path=m', /bad escape/],
  ['pkcs11:object=%ff?module-path=m', /UTF-8/],
  ['pkcs11:?module-path=m%00', /printable/],
  ['pkcs11:type=public?module-path=m', /private key/],
  ['pkcs11:slot-id=0x1?module-path=m', /decimal/],
  ['pkcs11:?module-name=../m', /use module-path/],
  ['pkcs11:object=k', /names no module/],
  ['s3cret', /must look like/],
])('refuses %s', (uri, message) => {
  expect(() => parsePkcs11Uri(uri)).toThrow(message);
  expect(() => parsePkcs11Uri(uri)).not.toThrow(/s3cret/);
});

test('makes paths absolute and leaves the rest', () => {
  const uri = withAbsolutePaths('pkcs11:id=%01?pin-source=../pin&module-path=m.so', '/a&b %/c');
  expect(uri).toBe('pkcs11:id=%01?pin-source=file:/a%26b%20%25/pin&module-path=/a%26b%20%25/c/m.so');
  expect(withAbsolutePaths(uri, '/elsewhere')).toBe(uri);
  const named = 'pkcs11:?module-name=m&pin-source=env:PIN';
  expect(withAbsolutePaths(named, '/a')).toBe(named);
});

test('a bare point that starts like DER is kept whole', () => {
  const start = fc.constantFrom([0x04, 0x1e], [0x04, 0x20], [0x03, 0x21]);
  fc.assert(
    fc.property(start, fc.uint8Array({ minLength: 30, maxLength: 30 }), (first, rest) => {
      const key = Buffer.from([...first, ...rest]);
      expect(decodePoint(key)).toEqual(key);
      expect(decodePoint(key.subarray(1))).toBeUndefined();
      expect(decodePoint(Buffer.from([0x05, 0x20, ...key]))).toBeUndefined();
    }),
  );
});
