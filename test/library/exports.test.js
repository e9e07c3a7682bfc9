// Users depend on these names. Add to the lists; never take from them.

import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { ROOT } from '../support/manual.js';

const verify = {
  values: `CosignerError coveringSubtrees isSubtree leafHash subtreeHash subtreeInclusionProof subtreeProof
    verifyConsistency verifyInclusion verifySubtree verifySubtreeInclusion verifySubtreeSignature
    Policy checkpointToSth convertKey inspect sthToCheckpoint verifyCheckpoint verifyProof verifySigsumProof`,
  types: `ErrorCode NodeAt Range Subtree SubtreeSignature Tree
    ConvertOptions Inspection Leaf Quorum QuorumNode Submission SubtreeClaim Verified VerifyOptions`,
};
const index = {
  values: `${verify.values} createCosigner memoryStore openCosigner postgresStore sqliteStore
    collect collectSubtree openTiles prove`,
  types: `${verify.types} Alarm Algorithm Check Clock Cosigned Cosigner CosignerOptions HandlerOptions LogEntry
    Outcome Signer Statement Store
    Collected CollectedSubtree CollectOptions GatherOptions Tiles`,
};
const testing = { values: 'memoryLog memorySigner', types: 'MemoryLog' };

const sorted = (names) => names.split(/\s+/).sort();

test.each([
  ['tlog-cosigner', 'index', index],
  ['tlog-cosigner/verify', 'verify', verify],
  ['tlog-cosigner/testing', 'testing', testing],
])('%s exports its names and no others', async (specifier, file, { values, types }) => {
  expect(Object.keys(await import(specifier)).sort()).toEqual(sorted(values));

  const path = join(ROOT, `dist/src/${file}.d.ts`);
  const program = ts.createProgram([path], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
  const checker = program.getTypeChecker();
  const declared = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path)));
  expect(declared.map(({ name }) => name).sort()).toEqual(sorted(`${values} ${types}`));
});
