import { expect, test } from 'vitest';
import * as merkle from '../../src/merkle/verify.ts';
import { MERKLE_KINDS, merkleCases } from '../support/merkle-cases.js';
import { describeVectors, vectors } from '../support/vectors.js';

describeVectors("other implementations' Merkle cases", () => {
  test.each(MERKLE_KINDS)('%s', (kind) => {
    const { exceptions } = vectors('merkle-vectors').find(({ file }) => file === `merkle/${kind}.json`);
    const cases = merkleCases(kind);
    expect(cases.length).toBeGreaterThan(90);
    const differing = cases.filter(({ call: [name, ...args], valid }) => merkle[name](...args) !== valid);
    expect(differing.map(({ name }) => name)).toEqual(exceptions?.cases ?? []);
  });
});
