// Upgrades a state and its ledger from format 1 or 2, one durable step at a time, so that a kill loses nothing:
//
// 1. What the two come to is compared with the anchor, so that an upgrade excuses no restore.
// 2. Both get today's tables, which stops every process of an earlier release.
// 3. The ledger gets the journal. Without a ledger, the state does.
// 4. Whichever copy still has the earlier format, now or after a later restore, is repaired from the other.

import { misconfigured } from '../errors.ts';
import { isLiveLedger } from '../state/compare.ts';
import { copy, sameTop } from '../state/copy.ts';
import { isNews, rememberAll } from '../state/forgotten.ts';
import { isSound } from '../state/head.ts';
import { checkName, descendsFrom, ledgerLabel, needsLedger } from '../state/identity.ts';
import { describeHalt, haltedError, missingLedger, NAMES_A_LEDGER, wrongLedger } from '../state/refusals.ts';
import type { Replica } from '../state/replica.ts';
import type { Replicas } from '../state/replicas.ts';
import { accountsFor, judge } from '../state/rollback.ts';
import { headKey } from '../store/rows.ts';
import type { Halt, Header } from '../store/store.ts';
import { convert, type Converted, type OldCopy, readOld } from './convert.ts';
import { commitOf, isOldLedger, type OldHeader } from './old-rules.ts';

export interface Leniency {
  /** Goes on although the ledger that the state names is gone. */
  readonly withoutLedger?: boolean;
  /** Goes on although every copy has lost trees, since a recovery then holds every log. */
  readonly withoutTrees?: boolean;
}

/** Takes the next step, and gives false if there is none. */
export async function upgrade(replicas: Replicas, leniency: Leniency = {}): Promise<boolean> {
  const { state } = replicas;
  const own = await state.read();
  const old = own.old as OldHeader | undefined;
  const isMoved = old?.identity.movedTo !== undefined;
  const ledger = isMoved ? undefined : await replicas.findLedger((own.header ?? own.old)?.identity ?? {});
  const other = await ledger?.read();

  if (own.header) {
    const { identity } = own.header;
    const isOurs = needsLedger(identity) && other?.old?.ledgerId === identity.ledgerIds.at(-1);
    return ledger && isOurs ? repairOld(replicas, state, own.header, ledger) : false;
  }
  if (ledger && other?.header && old) {
    const isRelated = descendsFrom(other.header.identity, old.identity.id);
    if (isRelated && isLiveLedger(other.header)) return repairOld(replicas, ledger, other.header, state);
    if (isRelated || (typeof old.identity.ledger === 'object' && !leniency.withoutLedger))
      throw wrongLedger(
        isRelated ? other.header.identity : { ...other.header.identity, id: '', formerIds: [] },
        other.header,
      );
  }

  const copies = await readBoth(replicas, ledger, leniency);
  if (!copies) return old !== undefined;
  const converted = convert(...copies, replicas.clock());
  const present = copies.filter((each) => each !== undefined);
  const verdict = judge((await replicas.readAnchor?.()) ?? [], {
    ...(await converted.replica.read({ entries: [1] })),
    header: converted.header,
  });
  if (!isMoved && (verdict === 'behind' || verdict === 'foreign')) {
    for (const each of present) await haltOld(each, { kind: verdict });
    throw haltedError({ kind: verdict });
  }
  for (const { replica } of present) await replica.use((store) => store.write({}, (rows) => rows.old && {}));
  // An earlier release may have committed something before it was stopped.
  for (const { replica, top } of present) if (!sameTop(await replica.read(), top)) return true;

  const { replica: to, top: target } = present.at(-1) as OldCopy;
  const { header: source, format, heads } = converted;
  const label = to.role === 'ledger' ? ledgerLabel(source.identity) : source.label;
  if ((await copy(converted.replica, to, { source, target, label, acceptsDamage: true })) === false)
    return true;
  const held = heads.filter(({ hold }) => hold);
  replicas.report({ kind: 'upgrade', from: format, trees: heads.length, held: held.length });
  for (const { origin, hold } of held)
    if (hold?.kind === 'disputed') replicas.report({ kind: 'conflict', origin });
  return true;
}

/** What the state would be after the upgrade, as a state without a ledger. Undefined if its ledger has been upgraded. */
export async function preview(replicas: Replicas): Promise<Converted | undefined> {
  const old = (await replicas.state.read()).old as OldHeader | undefined;
  const ledger =
    old?.identity.movedTo === undefined ? await replicas.findLedger(old?.identity ?? {}) : undefined;
  const upgraded = (await ledger?.read())?.header;
  if (!old || (upgraded && descendsFrom(upgraded.identity, old.identity.id))) return undefined;
  const copies = await readBoth(replicas, ledger, {});
  if (!copies) return undefined;
  const converted = convert(...copies, replicas.clock());
  const header = { ...converted.header, identity: { ...converted.header.identity, ledger: 'none' as const } };
  await converted.replica.use((store) => store.write({}, () => ({ header })));
  return converted;
}

/** A backup of an earlier format, as a journal in memory. */
export async function convertBackup(backup: Replica): Promise<Replica> {
  const old = await readOld(backup);
  return old ? convert(old, undefined, Date.now()).replica : backup;
}

/** The state and its ledger, or the one of them that there is. */
async function readBoth(
  { state, name }: Replicas,
  ledger: Replica | undefined,
  { withoutLedger, withoutTrees }: Leniency,
): Promise<[OldCopy, OldCopy | undefined] | undefined> {
  const top = (await ledger?.read())?.old as OldHeader | undefined;
  const own = await readOld(state);
  const identity = own?.header.identity ?? ((await state.read()).header ? undefined : top?.identity);
  if (!identity) return undefined;
  const other = ledger && top && isOldLedger(identity, top) ? await readOld(ledger) : undefined;
  if (!other && !withoutLedger && typeof identity.ledger === 'object' && identity.movedTo === undefined) {
    // Another process may have upgraded the ledger meanwhile.
    if ((await ledger?.read())?.header) return undefined;
    throw missingLedger(ledger ? 'it is empty' : 'this process has not been given one');
  }
  const first = own ?? other;
  if (!first) return undefined;
  if (own?.header.ledgerId !== undefined) throw misconfigured(NAMES_A_LEDGER);
  if (!withoutTrees && first.lacksTrees && (other?.lacksTrees ?? true)) throw first.replica.damaged();
  if (!other) checkName(identity, name);
  return [first, own && other];
}

/** Halts a copy as its own release would, so that a later one of the same format can still be put in its place. */
async function haltOld({ replica }: OldCopy, halt: Halt): Promise<void> {
  await replica.use((store) =>
    store.write({}, ({ old }) => {
      const header = old as OldHeader | undefined;
      if (!header || header.identity.halt !== undefined) return undefined;
      const identity = {
        ...header.identity,
        halt: describeHalt(halt),
        revision: header.identity.revision + 1,
      };
      return { header: { ...header, identity } };
    }),
  );
}

/** If the old copy has commits that the upgrade never saw, each of its larger trees is a forgotten cosignature. */
async function repairOld(replicas: Replicas, from: Replica, source: Header, to: Replica): Promise<true> {
  const old = await readOld(to);
  if (!old) return true;
  const position = { id: old.header.identity.id, index: 1, hash: '', commits: [commitOf(old.header)] };
  const known = new Map((await from.use((store) => store.heads())).map((head) => [headKey(head), head]));
  const unknown = accountsFor(await from.read({ entries: [1] }), position) ? [] : [...old.tables.heads];
  const found = unknown
    .filter(
      ([hash, head]) =>
        !head.pending &&
        head.hold?.kind !== 'disputed' &&
        isSound(head, { hash }) &&
        isNews(head, known.get(hash)),
    )
    .map(([, head]) => ({ ...head, isLogSigned: true }));
  const label = to.role === 'ledger' ? ledgerLabel(source.identity) : undefined;
  const onTop = rememberAll(found, replicas.clock());
  const heads = await copy(from, to, {
    source,
    target: old.top,
    label,
    onTop,
    acceptsDamage: source.index === 1,
  });
  if (heads === false) return true;
  if (source.index > 1) replicas.report({ kind: 'repair', copy: to.role, heads });
  for (const { origin, size } of found) replicas.report({ kind: 'forgotten', origin, size });
  return true;
}
