import { describe, expect, test } from 'vitest';
import { checkKeys, newIdentity, withKeys } from '../../src/state/identity.ts';
import { ownKeys } from '../../src/engine/keys.ts';
import { encodeVkey, fingerprint, KeyType, makeVkey } from '../../src/formats/vkey.ts';
import { inMemory } from '../../src/store/memory.ts';
import { memorySigner } from '../../src/testing.ts';
import { outcome, testEngine } from '../support/engine.js';
import { ecdsaLog, entry, NAME, ORIGIN, refusal, tree, witness } from './helpers.js';

const signer = memorySigner('ed25519', NAME);
const mlDsa = memorySigner('ml-dsa-44', NAME);
const [own, ownMlDsa] = ownKeys(NAME, [{ signer }, { signer: mlDsa }]);

describe('logs', () => {
  const log = tree(5);
  const long = 'é'.repeat(128);
  const { publicKey } = ecdsaLog();
  const ct = (name) => encodeVkey(makeVkey(name, KeyType.rfc6962, publicKey));
  const pq = (name) =>
    encodeVkey(makeVkey(name, KeyType.mlDsaCosignature, memorySigner('ml-dsa-44').publicKey));

  test.each([
    ['no keys', [{ origin: ORIGIN }], 'vkey'],
    ['a bad key', [entry(log), { keys: ['junk'] }], 'logs[1]: keys[0]'],
    ['an origin twice', [entry(log), { keys: [log.vkey] }], 'twice'],
    ['an origin of two lines', [entry(log, { origin: 'a\nb' })], 'origin'],
    ["the cosigner's name", [entry(log, { origin: NAME })], "cosigner's name"],
    ["the cosigner's key", [entry(log, { keys: [encodeVkey(own)] })], "key cannot have this cosigner's name"],
    ['a budget of zero', [entry(log, { qpd: 0 })], 'qpd'],
    ['a budget that is no number', [entry(log, { qpd: NaN })], 'qpd'],
    ['an RFC 6962 key named unlike its origin', [{ origin: 'b', keys: [ct('a')] }], 'its name must be'],
    ['an RFC 6962 key under two origins', [{ keys: [ct('a')] }, { keys: [ct('b')] }], 'only one origin'],
    ["an origin too long for the log's ML-DSA key", [{ origin: long, keys: [pq('a')] }], '255'],
    ['an ML-DSA key with too long a name', [{ origin: 'a', keys: [pq(long)] }], '255'],
  ])('a list with %s is refused', async (_, logs, words) => {
    await expect(witness({ logs })).rejects.toEqual(refusal('config', words));
  });

  test('an origin over 255 bytes is refused only if we sign with ML-DSA', async () => {
    const logs = [tree(1, 'leaf', long)];
    await expect(witness({ logs, algorithms: ['ml-dsa-44'] })).rejects.toEqual(refusal('config', '255'));
    expect((await (await witness({ logs })).add(logs[0].request())).origin).toBe(long);
  });

  test("any of a log's keys may sign, and the first names the origin", async () => {
    const second = ecdsaLog();
    const { add } = await witness({ logs: [{ keys: [log.vkey, second.vkey] }] });
    await add(log.request());
    expect(await outcome(add(`old 5\n\n${second.signed(5, log.hash())}`))).toBe('ok');
  });

  test("a key may serve several origins, and a Sigsum key's hash names its own", async () => {
    const logs = [entry(log), entry(log, { origin: 'a b' }), { keys: ['ab'.repeat(32)] }];
    const sigsum = `sigsum.org/v1/tree/${fingerprint(Buffer.alloc(32, 0xab))}`;
    expect((await witness({ logs })).engine.logs.configured().map(({ origin }) => origin)).toEqual([
      ORIGIN,
      'a b',
      sigsum,
    ]);
  });

  test('a log keeps its tree while it is disabled or removed, and a bad list changes nothing', async () => {
    const { add, engine } = await witness();
    await add(log.request());
    for (const logs of [[entry(log, { disabled: true })], [{ origin: ORIGIN, disabled: true }], []]) {
      engine.logs.configure(logs);
      expect(await outcome(add(log.request(5n)))).toBe('unknown-log');
    }
    engine.logs.configure([entry(log)]);
    expect(() => engine.logs.configure([entry(log, { disabled: true }), {}])).toThrow(refusal('config'));
    await expect(add(log.request())).rejects.toMatchObject({ code: 'conflict', size: 5n });
  });
});

describe('keys', () => {
  const known = withKeys(newIdentity(NAME), [own], [own]);

  test.each([
    ['no key', NAME, [], 'at least one'],
    ['one key twice', NAME, [signer, { signer, type: 'log' }], 'twice'],
    ['a name with a space', 'a b', [signer], 'name'],
    ['a name too long for ML-DSA', 'n'.repeat(256), [mlDsa], '255'],
  ])('a cosigner with %s is refused', async (_, name, keys, words) => {
    await expect(testEngine({ name, keys })).rejects.toEqual(refusal('config', words));
  });

  test('a state serves one name', async () => {
    const store = inMemory();
    await testEngine({ store });
    const before = await store.read({});
    await expect(testEngine({ store, name: 'other' })).rejects.toEqual(refusal('config', NAME));
    expect(await store.read({})).toEqual(before);
  });

  test('a key keeps its type', async () => {
    const store = inMemory();
    await testEngine({ store, keys: [signer] });
    await expect(testEngine({ store, keys: [{ signer, type: 'log' }] })).rejects.toEqual(
      refusal('config', 'one type'),
    );
  });

  test('a key that the state does not know is refused', () => {
    expect(() => checkKeys(known, [own, ownMlDsa])).toThrow(refusal('config', 'new to this state'));
  });

  test('a key from elsewhere is held until it is declared unused', () => {
    const keys = [own, ownMlDsa];
    const awaiting = withKeys(withKeys(known, keys, []), keys, []);
    expect(() => checkKeys(awaiting, keys)).toThrow(refusal('held', 'state import'));
    expect(() => checkKeys(awaiting, [own])).not.toThrow();
    expect(() => checkKeys(withKeys(awaiting, [ownMlDsa], [ownMlDsa]), keys)).not.toThrow();
  });
});
