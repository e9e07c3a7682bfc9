// Comparing a state with its anchor, and the refusal that each verdict calls for. Nothing here writes a record.

import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import type { Vkey } from '../formats/vkey.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import type { Header, Progress } from '../store/store.ts';
import { type Found, readRecords } from './anchor-places.ts';
import { type AnchorRecord, judge, type Position, type Verdict } from './anchor-record.ts';
import { hasAllRows } from './audit.ts';
import { haltedError } from './identity.ts';
import { mergeIdentity } from './ledger.ts';
import type { Replica } from './replica.ts';
import { untilSwapped } from './retry.ts';
import type { State } from './state.ts';

export interface Comparison {
  readonly verdict: Verdict;
  readonly header: Header;
  readonly records: readonly Found[];
  readonly counts: readonly Progress[];
}

/** What a comparison needs to know of a state. */
interface Compared {
  header(): Promise<Header>;
  counts(positions: readonly Position[]): Promise<Progress[]>;
}

export function viewOf(state: State): Compared {
  return {
    header: async () => (await state.read()).header,
    counts: (positions) => state.replicas.counts(positions),
  };
}

/** Two copies as a repair would leave them, for a comparison that must not repair anything. */
export function viewOfReplicas(state: Replica, ledger: Replica | undefined): Compared {
  return {
    async header() {
      const { header } = await state.read();
      const other = (await ledger?.read())?.header;
      return other && mergeIdentity(header.identity, other.identity) ? other : header;
    },
    counts: () =>
      Promise.all(
        (ledger ? [state, ledger] : [state]).map(async (replica) =>
          (await hasAllRows(replica)) ? replica.counts() : {},
        ),
      ),
  };
}

/** These verdicts show that the state may have forgotten a signature, so they halt it for every process. */
const FINDINGS: Partial<Record<Verdict, string>> = {
  foreign: 'it is not the state that its anchor names',
  behind: 'it is older than its anchor, as after a restore or when a copy of it has signed',
};

/** Reads the anchor and then the state, and changes neither. In the other order, a later record would seem ahead. */
export function compareAnchor(
  places: readonly AnchorPlace[],
  keys: readonly Pick<Vkey, 'publicKey'>[],
  state: Compared,
): Promise<Comparison> {
  return untilSwapped(async () => {
    const { identity } = await state.header();
    const records = await readRecords(places, keys, identity);
    const counts = await state.counts(records);
    const header = await state.header();
    // The records say nothing about a state that has been recovered or first anchored since they were read.
    if (header.identity.id !== identity.id || header.identity.anchored !== identity.anchored) return false;
    return { verdict: judge(records, header, counts), header, records, counts };
  });
}

/** The refusal for a verdict, if it calls for one. `halt` is set if the whole state must stop. */
export function refusalFor(
  { verdict, header, records }: Comparison,
  shared = false,
): { error: CosignerError; halt?: string } | undefined {
  // A slip in the config looks the same, so this stops only the process that cannot find the anchor.
  if (verdict === 'lost') {
    const message = shared
      ? 'this instance has no anchor for the shared state. Run "cosigner init --join"'
      : 'this state signs nothing: it has lost its anchor. Check "anchor", or if it is gone for good, run "cosigner state recover --accept"';
    return { error: new CosignerError('held', message) };
  }
  if (verdict === 'taken')
    return {
      error: misconfigured(
        'the anchor shows that a key belongs to another state. Use that state, or another key',
      ),
    };
  if (verdict === 'misnamed') return { error: secondName(records, header.identity.name) };
  const halt = FINDINGS[verdict];
  return halt === undefined ? undefined : { error: haltedError(halt), halt };
}

export function secondName(records: readonly AnchorRecord[], name: string): CosignerError {
  const other = records.find((record) => record.name !== name)?.name ?? '';
  const slip = records.some(({ signed }) => signed)
    ? ''
    : '. If the other name was a mistake, run init with --unused-key';
  return misconfigured(
    `the anchor shows that a key already serves as ${quote(other)}. An Ed25519 cosignature does not ` +
      `cover the name, so one key has one name: give ${quote(name)} keys of its own${slip}`,
  );
}
