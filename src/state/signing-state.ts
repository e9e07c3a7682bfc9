// All that the engine needs from the state in order to sign: four steps, with the ledger, the anchor, halts and holds
// behind them.

import type { Tree } from '../merkle/tree.ts';
import type { Head } from '../store/store.ts';
import type { Anchor } from './anchor.ts';
import { checkRemembered } from './forgotten.ts';
import { heldError, isHeld, type LogName, nextHead } from './head.ts';
import { checkRunning } from './identity.ts';
import type { View } from './ledger.ts';
import type { State } from './state.ts';

export interface SigningState {
  /**
   * Reads a log's head, which both copies then hold and the anchor agrees with. It throws if the state is halted or
   * the log is held, so that such a log is not even told its size, which may be too small.
   */
  readonly readHead: (log: LogName) => Promise<View>;
  /** Replaces the head that `view` read, durably and in both copies. False if that head is no longer the stored one. */
  readonly commitHead: (view: View, log: LogName, head: Omit<Head, 'revision'>) => Promise<boolean>;
  /** Resolves once the anchor allows a signature to leave that rests on what has been read and committed so far. */
  readonly confirmAnchor: () => Promise<void>;
  /** Takes a tree that we have signed. Unless the state knows of it, this halts the state or holds the log, and throws. */
  readonly checkRemembered: (log: Required<LogName>, signed: Tree) => Promise<void>;
}

export function signingState(state: State, anchor: Anchor | undefined): SigningState {
  return {
    async readHead(log) {
      const view = await state.read(log);
      checkRunning(view.header.identity);
      if (isHeld(view.header.identity, view.head)) throw heldError(view.head);
      await anchor?.confirm();
      return view;
    },
    async commitHead({ header, head }, { hash }, fields) {
      return (await state.commit(header, { heads: new Map([[hash, nextHead(head, fields)]]) })) !== false;
    },
    confirmAnchor: async () => anchor?.confirm(),
    checkRemembered: (log, signed) => checkRemembered(state, log, signed),
  };
}
