// This is the entry point of the library, `tlog-cosigner`. Every name here is kept in every later release.

export type { Algorithm, Signer } from '../signers/signer.ts';
export { collect, type Collected, type CollectOptions } from './client/collect.ts';
export { type CollectedSubtree, collectSubtree } from './client/collect-subtree.ts';
export type { GatherOptions } from './client/gather.ts';
export { prove } from './client/prove.ts';
export { openTiles, type Tiles } from './client/tiles.ts';
export { type Cosigner, type CosignerOptions, createCosigner, openCosigner } from './service/cosigner.ts';
export type { Check, Statement } from './engine/program-check.ts';
export type { Alarm } from './engine/dependencies.ts';
export type { Clock } from './engine/clock.ts';
export type { Cosigned } from './engine/cosigned.ts';
export type { LogEntry } from './engine/log.ts';
export type { HandlerOptions, Outcome } from './server/handler.ts';
export { memoryStore, postgresStore, sqliteStore } from './compat/facade.ts';
export type { Store } from './compat/store.ts';
export * from './verify.ts';
