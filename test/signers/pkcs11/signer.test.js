import { execFileSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { shimToken } from '../../support/shim.js';
import { signerContract } from '../../support/signer-contract.js';
import { tempToken } from '../../support/softhsm.js';
import { bytes, expectSigns, failure, hex, importKey, open, pkcs11Tool, toolKey, ulong } from './helpers.js';

signerContract('SoftHSM', 'ed25519', () => open(tempToken(), { generate: true }));

describe('generating a key', () => {
  test('makes it sensitive and non-extractable, and only once', async () => {
    const token = tempToken();
    const first = await open(token, { generate: true });
    const second = await open(token, { generate: true });
    expect([first.generated, second.generated]).toEqual([true, false]);
    expect(second.publicKey).toEqual(first.publicKey);
    expect(pkcs11Tool(token, '--list-objects', '--type', 'privkey').match(/Access:.*/g)).toEqual([
      expect.stringMatching(/: +sensitive, always sensitive, never extractable, local$/),
    ]);
  });

  test.each([
    ['OID', 0x06],
    ['name', 0x13],
  ])('works on a token that takes only the curve by %s', async (_, generateOnlyTag) => {
    await expectSigns(await open(shimToken({ generateOnlyTag }), { generate: true }));
  });

  test('says so when the token takes neither', async () => {
    await expect(open(shimToken({ generateOnlyTag: 1 }), { generate: true })).rejects.toMatchObject(
      failure('config', /did not generate.*CKR_ATTRIBUTE_VALUE_INVALID/),
    );
  });

  test('makes none without a name, or in place of a pinned key', async () => {
    const token = tempToken();
    const uri = token.uri().replace(';object=cosigner', '');
    await expect(open(token, { uri, generate: true })).rejects.toThrow(/add object=/);
    await expect(open(token, { generate: true, publicKey: new Uint8Array(32) })).rejects.toThrow(
      /no private key at all/,
    );
  });
});

describe('a key made elsewhere', () => {
  test.each([[[]], [['--id', '07']], [['--always-auth']]])('by pkcs11-tool %j signs', async (args) => {
    const token = tempToken();
    toolKey(token, {}, ...args);
    const signer = await open(token);
    await expectSigns(signer);
    await expectSigns(signer);
  });

  test('imported by softhsm2-util is told from another of its ID', async () => {
    const token = tempToken();
    const publicKey = importKey(token, { id: '01' });
    toolKey(token, { label: 'other' }, '--id', '01');
    expect(hex((await open(token)).publicKey)).toBe(hex(publicKey));
    await expectSigns(await open(token, { uri: token.uri('other') }));
  });

  test('without a public object needs the right pinned key', async () => {
    const token = tempToken();
    const publicKey = importKey(token, {}, '--no-public-key');
    await expect(open(token)).rejects.toMatchObject(failure('config', /shows no public key.*"publicKey"/));
    await expect(open(token, { publicKey: importKey(token, { label: 'other', id: '02' }) })).rejects.toThrow(
      /does not verify under the pinned key/,
    );
    await expectSigns(await open(token, { publicKey }));
  });

  test('is refused if another is pinned', async () => {
    const token = tempToken();
    const [actual, publicKey] = [importKey(token), importKey(token, { label: 'other', id: '02' })];
    await expect(open(token, { publicKey })).rejects.toThrow(
      `${hex(actual)}, not the pinned ${hex(publicKey)}`,
    );
  });

  test.each([
    ['P-256', (token) => toolKey(token, { type: 'EC:prime256v1' })],
    ['RSA', (token) => toolKey(token, { type: 'rsa:1024' })],
    ['Ed448', (token) => importKey(token, { type: 'ed448' })],
    ['X25519', (token) => importKey(token, { type: 'x25519' })],
  ])('is refused if it is %s', async (_, make) => {
    const token = tempToken();
    make(token);
    await expect(open(token, { generate: true })).rejects.toMatchObject(
      failure('config', /not an Ed25519 key/),
    );
  });
});

describe("other devices' habits", () => {
  const spki = '302a300506032b6570032100';

  test.each([
    ['a bare point', (key) => ({ point: key })],
    ['a point in an OCTET STRING', (key) => ({ point: bytes(`0420${hex(key)}`) })],
    ['a point in a BIT STRING', (key) => ({ point: bytes(`032100${hex(key)}`) })],
    ['a SubjectPublicKeyInfo as the point', (key) => ({ point: bytes(spki + hex(key)) })],
    ['only CKA_PUBLIC_KEY_INFO', (key) => ({ point: bytes(''), publicKeyInfo: bytes(spki + hex(key)) })],
    ['the curve name Ed25519', () => ({ curve: bytes('130745643235353139') })],
    ['the older curve OID', () => ({ curve: bytes('06092b06010401da470f01') })],
    ['no curve', () => ({ curve: bytes('') })],
    ['the key type CKK_EC', () => ({ keyType: ulong(3) })],
  ])('%s', async (_, switches) => {
    const token = shimToken();
    const publicKey = importKey(token);
    token.set(switches(publicKey));
    expect(hex((await open(token)).publicKey)).toBe(hex(publicKey));
  });

  test("a vendor's mechanism number", async () => {
    const token = shimToken({ mechanism: 0x80001057 });
    importKey(token);
    await expect(open(token)).rejects.toMatchObject(
      failure('config', /0x1057.*let the key sign.*"mechanism"/),
    );
    await expectSigns(await open(token, { mechanism: 0x80001057 }));
  });
});

describe('a lookup', () => {
  test('that matches no key lists those present', async () => {
    const token = tempToken();
    importKey(token, { label: 'red\x1b[31m', id: '0a0b' });
    await expect(open(token)).rejects.toThrow(
      'no private key on token "witness" matches object="cosigner"; found object="red\\u001b[31m" id=%0a%0b',
    );
  });

  test('that matches several keys lists them, and an ID settles it', async () => {
    const token = tempToken();
    importKey(token, { id: '01' });
    const publicKey = importKey(token, { id: 'ff' });
    await expect(open(token, { generate: true })).rejects.toMatchObject(
      failure('config', /several private keys.*object="cosigner": (?=.*id=%01)(?=.*id=%ff)/),
    );
    const signer = await open(token, { uri: token.uri().replace('?', ';id=%FF?') });
    expect(hex(signer.publicKey)).toBe(hex(publicKey));
  });

  test('that matches no token or several lists them', async () => {
    const token = tempToken();
    const selecting = (path) =>
      open(token, { uri: token.uri().replace('token=witness', path), generate: true });
    await expect(selecting('token=typo')).rejects.toThrow(
      /no token matches token="typo"; found token="witness"/,
    );
    await expectSigns(await selecting('manufacturer=SoftHSM%20project'));
    execFileSync('softhsm2-util', [
      '--init-token',
      '--free',
      '--label',
      'b',
      '--pin',
      '1234',
      '--so-pin',
      '1234',
    ]);
    await expect(selecting('model=SoftHSM%20v2')).rejects.toThrow(/several tokens(?=.*"witness")(?=.*"b")/);
  });

  test('finds a module by name, and names one that is missing or is none', async () => {
    const token = tempToken();
    const using = (module) =>
      open(token, { uri: token.uri().replace(`module-path=${token.module}`, module), generate: true });
    await expectSigns(await using('module-name=softhsm2'));
    await expect(using('module-name=absent')).rejects.toMatchObject(failure('config', /libabsent\.so/));
    await expect(using('module-path=absent.so')).rejects.toThrow(`${token.dir}/absent.so`);
    await expect(using('module-path=softhsm2.conf')).rejects.toMatchObject(failure('config', /cannot load/));
  });
});
