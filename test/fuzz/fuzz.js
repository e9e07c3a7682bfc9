// Feeds a parser damaged copies of good input. `npm test` and `npm run fuzz` both run this.

import assert from 'node:assert/strict';
import { seededRandom } from '../support/random.js';

const WORDS = [
  ...[
    '\n',
    '\n\n',
    '\r\n',
    ' ',
    '\t',
    '\0',
    '\x1b',
    '\x7f',
    '\u0085',
    '\u00a0',
    '\u2028',
    '\ufeff',
    '—',
    'é',
    '😀',
  ],
  ...'+-=/%#;&?:,."\\{}[]',
  ...['0', '1', '-1', '0x10', '1e999', 'null', 'true', '[]', '{}', '""', '%00', '%ff', '\\ud800', '\\n'],
  ...[
    '__proto__',
    'constructor',
    'none',
    ...[31n, 53n, 63n, 64n].flatMap((n) => [`${2n ** n - 1n}`, `${2n ** n}`]),
  ],
].map((word) => Buffer.from(word));
const MAX_BYTES = 12_000;
const OUR_ERRORS = ['CosignerError', 'SignerError', 'DamagedState'];

function mutate(bytes, random, pick, others) {
  const at = random(bytes.length + 1);
  const end = at + random(1 << random(8));
  const splice = (until, ...parts) => Buffer.concat([bytes.subarray(0, at), ...parts, bytes.subarray(until)]);
  const latin1 = (edit) => Buffer.from(edit(bytes.toString('latin1')), 'latin1');
  /** Replaces one of the matches. */
  const one = (pattern, replace) =>
    latin1((text) => {
      let skip = random(text.match(pattern)?.length ?? 0);
      return text.replace(pattern, (found) => (skip-- === 0 ? replace(found) : found));
    });
  return pick([
    () => splice(at + 1, Buffer.of(random(256))),
    () => splice(at + 1, Buffer.of((bytes[at] ?? 0) ^ (1 << random(8)))),
    () => splice(at, pick(WORDS)),
    () => splice(end),
    () => bytes.subarray(0, at),
    () => splice(at, ...Array(1 << random(8)).fill(bytes.subarray(at, end))),
    () => splice(end, pick(others).subarray(at, end + random(64))),
    () => one(/[^\n]*\n/g, (line) => line.repeat(pick([0, 2, 63, 64, 101]))),
    () => one(/"[^"]*"|\[[^[\]]*\]|\{[^{}]*\}|\w+/g, () => pick(WORDS).toString('latin1')),
    // Reaches the binary formats inside base64.
    () =>
      one(/[A-Za-z0-9+/]{40,}(?:\n[A-Za-z0-9+/]+(?=[\n=]))*=*/g, (found) =>
        mutate(Buffer.from(found, 'base64'), random, pick, others).toString('base64'),
      ),
  ])();
}

/** Buffers and Uint8Arrays mean the same, and so do an absent field and an undefined one. */
const meaning = (value) =>
  JSON.stringify(value, function (key, item) {
    if (this[key] instanceof Uint8Array) return Buffer.from(this[key]).toString('hex');
    return typeof item === 'bigint' ? `${item}n` : item;
  });

/** Whether the input parsed. Throws if the parser misbehaved. */
async function attempt({ parser, call = parser, binary, encode, exact, check }, bytes) {
  const parse = (input) => call(binary ? Buffer.from(input) : input.toString());
  let value;
  try {
    value = await parse(bytes);
  } catch (error) {
    if (![error.name, error.constructor.name].some((name) => OUR_ERRORS.includes(name))) throw error;
    assert.match(
      error.message,
      /^[^\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]{1,8000}$/u,
      'a refusal is one printable line',
    );
    return false;
  }
  if (value === undefined) return false;
  check?.(value);
  if (!encode) return true;
  const encoded = encode(value);
  if (exact) assert.equal(meaning(Buffer.from(encoded)), meaning(bytes), 'it has a second spelling');
  assert.equal(meaning(await parse(encoded)), meaning(value));
  return true;
}

export const nameOf = ({ parser, part }) => (part ? `${parser.name}, ${part}` : parser.name);

/** Counts the inputs, and those that parsed. These are damaged further. */
export async function fuzz(target, runs, seed) {
  const inputs = Math.ceil(runs * (target.share ?? 1));
  const name = nameOf(target);
  const random = seededRandom(`${seed} ${name}`);
  const pick = (list) => list[random(list.length)];
  const seeds = target.seeds.map((sample) => Buffer.from(sample));
  const run = (bytes) =>
    attempt(target, bytes).catch((cause) => {
      const input = bytes.toString('base64');
      throw new Error(`${name}, seed ${seed}: ${cause.message}\ninput in base64: ${input}`, {
        cause,
      });
    });
  for (const sample of seeds) assert.ok(await run(sample), `${name} refuses its sample ${sample}`);
  const found = [...seeds];
  let parsed = 0;
  for (let count = 0; count < inputs; count++) {
    const original = pick(random(2) ? seeds : found);
    let bytes = original;
    do bytes = mutate(bytes, random, pick, seeds).subarray(0, target.maxBytes ?? MAX_BYTES);
    while (random(3) === 0 || bytes.equals(original));
    if (await run(bytes)) found[parsed++ % 256] = bytes;
  }
  return { inputs, parsed };
}
