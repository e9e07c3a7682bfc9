// Checks, for `doctor --pkcs11`, whether a device will do. The findings are meant to be sent to others, so they hold
// no PIN and no key.

import { verifierFor } from '../../../signers/algorithms.ts';
import { CKM } from '../../../signers/pkcs11/cryptoki.ts';
import { KEY_KINDS } from '../../../signers/pkcs11/key-kinds.ts';
import type { Input } from '../../../signers/pkcs11/protocol.ts';
import { Trial } from '../../../signers/pkcs11/trial.ts';
import { parsePkcs11Uri } from '../../../signers/pkcs11/uri.ts';
import { type Algorithm, PROBE, SignerError } from '../../../signers/signer.ts';
import type { KeyOptions } from '../../service/keys.ts';
import { packageVersion } from '../../version.ts';
import { examine, fail, type Finding, ok, warn } from './finding.ts';
import { SLOW_MS } from './keys.ts';

const SIGNATURES = 9;
/** About the size of an anchor's record. */
const RECORD = Buffer.alloc(700, 'trial ');
const LOGINS = { pin: 'accepted', pad: 'accepted on the PIN pad', none: 'the token needs none' };

type KeyChoice = Input<'useKey'>;

interface Options extends Pick<KeyOptions, 'prompt'> {
  /** Nothing is written to the token unless this resolves to true. */
  readonly mayWrite: (question: string) => Promise<boolean>;
}

export async function examineDevice(uri: string, options: Options): Promise<Finding[]> {
  const findings = [
    ok('cosigner', `${packageVersion()}, Node ${process.version}, ${process.platform} ${process.arch}`),
  ];
  try {
    for await (const found of steps(uri, options)) findings.push(...found);
  } catch (error) {
    findings.push(fail('device', error));
  }
  return findings;
}

/** Yields the findings of each step, so that those before an error are still reported. */
async function* steps(uri: string, { prompt, mayWrite }: Options): AsyncGenerator<Finding[]> {
  const { key, ignored } = parsePkcs11Uri(uri);
  if (ignored.length > 0)
    yield [warn('uri', `these attributes have no effect: ${ignored.join(', ')}. Check their spelling`)];
  const trial = await Trial.start({ uri, baseDir: process.cwd(), prompt });
  try {
    const { module, library, token, name, mechanisms, writeProtected } = await trial.survey();
    const offered = (Object.keys(KEY_KINDS) as Algorithm[]).filter(
      (algorithm) => mechanisms?.includes(KEY_KINDS[algorithm].signMechanism) ?? algorithm === 'ed25519',
    );
    yield [ok('module', `${module} (${library})`), ok('token', token), ...examineMechanisms(mechanisms)];
    if (offered.length === 0) return;
    yield [ok('pin', LOGINS[await trial.logIn()])];

    const existing = key.label === undefined && !key.id ? null : await trial.call('algorithmOf', key);
    const absent = offered.filter((algorithm) => algorithm !== existing);
    const objects = [...absent.map((algorithm) => `an ${KEY_KINDS[algorithm].name} key`), 'a data object'];
    const writing =
      !writeProtected &&
      (await mayWrite(
        `Write ${objects.join(' and ')} to ${name}, and remove them again? ` +
          `They will stay if this login may not delete them. Their labels start with ${trial.label}.`,
      ));

    const keys: KeyChoice[] = existing ? [{ algorithm: existing, key, generate: false }] : [];
    if (writing) {
      for (const algorithm of absent)
        keys.push({ algorithm, key: { label: `${trial.label}-${algorithm}` }, generate: true });
      yield* writingSteps(trial, keys);
    } else {
      for (const choice of keys) yield await examine(choice.algorithm, () => examineKey(trial, choice));
      const unchecked = absent.map(
        (algorithm) => `generating an ${KEY_KINDS[algorithm].name} key, its encodings and its speed`,
      );
      const remedy = writeProtected
        ? 'The token is write-protected'
        : 'Answer yes on a terminal, or add --write';
      const what = [...unchecked, 'data objects for the anchor'].join('; ');
      yield [warn('unchecked', `nothing was written, so these were not checked: ${what}. ${remedy}`)];
    }
  } finally {
    await trial.close();
  }
}

async function* writingSteps(trial: Trial, keys: KeyChoice[]): AsyncGenerator<Finding[]> {
  let data: Finding | undefined;
  try {
    for (const choice of keys) {
      const found = await examine(choice.algorithm, () => examineKey(trial, choice));
      yield found;
      // The anchor goes beside a key, so the data object is tried with the first key that works.
      if (found.every(({ status }) => status !== 'fail')) data ??= await examineData(trial);
    }
    yield [data ?? warn('unchecked', 'data objects were not checked, because no key worked')];
  } finally {
    yield [await cleanUp(trial, keys)];
  }
}

function examineMechanisms(mechanisms: number[] | undefined): Finding[] {
  if (!mechanisms) return [warn('mechanisms', "the module does not list them. Check the vendor's manual")];
  const named = Object.entries(CKM).map(
    ([name, number]) => `CKM_${name} ${mechanisms.includes(number) ? 'yes' : 'no'}`,
  );
  const all = mechanisms.toSorted((a, b) => a - b).map((number) => number.toString(16));
  const findings = [
    ok('mechanisms', named.join(', ')),
    ok('mechanisms', `all, in hex: ${all.join(' ') || 'none'}`),
  ];
  if (mechanisms.includes(CKM.EDDSA)) return findings;
  const problem =
    'the token does not offer Ed25519 (CKM_EDDSA). Use another device, unless its vendor has a number of its own ' +
    'for that, which the config\'s "mechanism" takes';
  return [...findings, fail('mechanisms', new SignerError('config', problem))];
}

async function examineKey(trial: Trial, choice: KeyChoice): Promise<Finding[]> {
  const { algorithm, key, generate } = choice;
  const verify = verifierFor(algorithm, await trial.useKey(choice));
  const encodings = await trial.call('encodings', { algorithm, key });
  const { sensitive, extractable, alwaysAuthenticate } = await trial.call('describe', null);
  const times: number[] = [];
  while (times.length < SIGNATURES) {
    const start = performance.now();
    const signature = await trial.call('sign', PROBE);
    times.push(performance.now() - start);
    if (!verify(PROBE, signature))
      throw new SignerError('unavailable', 'a signature does not verify. Check the device');
  }
  const median = times.sort((a, b) => a - b)[SIGNATURES >> 1] ?? 0;
  const speed = `${algorithm} takes ${median.toFixed(1)} ms a signature, the median of ${SIGNATURES}`;
  const works = `${generate ? 'a generated key' : "the URI's key"} signs${alwaysAuthenticate ? ', with the PIN each time' : ''}`;
  return [
    sensitive && extractable === false
      ? ok(algorithm, `${works}, and is sensitive and not extractable`)
      : warn(algorithm, `${works}, but may be able to leave the token. Check with the vendor's tool`),
    ...encodings.map((detail) => ok('encodings', detail)),
    median > SLOW_MS ? warn('speed', `${speed}. Serve few logs, or use a faster device`) : ok('speed', speed),
  ];
}

/** A device without data objects will still do, so a failure here is a warning. */
async function examineData(trial: Trial): Promise<Finding> {
  const { label } = trial;
  const isStored = async (): Promise<boolean> =>
    (await trial.call('readData', label)).some((value) => RECORD.equals(value));
  const start = performance.now();
  try {
    await trial.call('addData', { label, value: RECORD });
    if (!(await isStored())) throw new SignerError('config', 'a stored data object did not read back');
    await trial.call('removeData', { label, value: RECORD });
    if (await isStored()) throw new SignerError('config', 'a destroyed data object is still there');
  } catch (error) {
    return warn('data', `${fail('data', error).detail}. The anchor would have to be in a file`);
  }
  const ms = (performance.now() - start).toFixed(0);
  return ok(
    'data',
    `a data object was stored, read and destroyed in ${ms} ms, so the token can hold the anchor`,
  );
}

async function cleanUp(trial: Trial, keys: KeyChoice[]): Promise<Finding> {
  const remedy = `With the vendor's tool, remove the objects whose labels start with ${trial.label}`;
  try {
    const left = await trial.call('removeTrial', trial.label);
    for (const { key, generate } of keys)
      if (generate && key.label) left.push(...(await trial.call('removeTrial', key.label)));
    if (left.length === 0) return ok('clean-up', 'no trial object is left on the token');
    return warn('clean-up', `the token would not destroy ${left.join(', ')}. ${remedy}`);
  } catch (error) {
    return warn(
      'clean-up',
      `trial objects may be left, because ${fail('clean-up', error).detail}. ${remedy}`,
    );
  }
}
