// `tlog-cosigner`: the library. Every name here is kept in every later release.

export type { Algorithm, Signer } from '../signers/signer.ts';
export { type Cosigner, type CosignerOptions, createCosigner, openCosigner } from './config/cosigner.ts';
export type { Check, Statement } from './engine/check.ts';
export type { Clock } from './engine/clock.ts';
export type { Cosigned } from './engine/cosigned.ts';
export type { LogEntry } from './engine/logs.ts';
export type { HandlerOptions, Outcome } from './server/handler.ts';
export { memoryStore } from './store/memory.ts';
export { sqliteStore } from './store/sqlite.ts';
export type { Store } from './store/store.ts';
export * from './verify.ts';
