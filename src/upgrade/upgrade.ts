// Upgrades a state and its ledger from format 1 or 2, one durable step at a time, so that a kill loses nothing:
//
// 1. Both get today's tables, which stops every process of an earlier release.
// 2. The ledger gets the journal that the two come to. Without a ledger, the state does.
// 3. Whichever copy still has the earlier format, now or after a later restore, is repaired from the other.
//
// The first entry keeps the counts that an earlier anchor names, so rule 4 then halts a state that had been restored.

import type { OldHeader } from '../compat/store.ts';
import { misconfigured } from '../errors.ts';
import { isLiveLedger } from '../state/compare.ts';
import { copy } from '../state/copy.ts';
import { isNews, reasonOfHold, rememberAll } from '../state/forgotten.ts';
import { isSound } from '../state/head.ts';
import { checkName, descendsFrom, ledgerLabel, needsLedger } from '../state/identity.ts';
import { missingLedger, NAMES_A_LEDGER, wrongLedger } from '../state/refusals.ts';
import type { Replica } from '../state/replica.ts';
import type { Replicas } from '../state/replicas.ts';
import { accountsFor } from '../state/rollback.ts';
import { headKey } from '../store/rows.ts';
import type { Header } from '../store/store.ts';
import { convert, type Converted, type OldCopy, readOld } from './convert.ts';
import { commitOf, haltOf, isOldLedger, laterIdentity } from './old-rules.ts';

export interface Leniency {
  /** Goes on although the ledger that the state names is gone. */
  readonly withoutLedger?: boolean;
  /** Goes on although every copy has lost trees, since a recovery then holds every log. */
  readonly withoutTrees?: boolean;
}

/** Takes the next step, and gives false if there is none. */
export async function upgrade(replicas: Replicas, leniency: Leniency = {}): Promise<boolean> {
  const { state } = replicas;
  const { header, old } = await state.read();
  const ledger = await (header
    ? replicas.findLedger(header.identity)
    : ledgerOfOld(replicas, old as OldHeader));
  const other = await ledger?.read();

  if (header) {
    const { identity } = header;
    if (!ledger || !other?.old || !needsLedger(identity)) return false;
    // A move of format 2 handed the ledger on to the copy under the same id.
    const isOurs =
      other.old.ledgerId === identity.ledgerIds.at(-1) && descendsFrom(identity, other.old.identity.id);
    return isOurs && repairOld(replicas, state, header, ledger);
  }
  if (ledger && other?.header && old) {
    const { identity } = other.header;
    const isRelated = descendsFrom(identity, old.identity.id);
    if (isRelated && isLiveLedger(other.header)) return repairOld(replicas, ledger, other.header, state);
    if (isRelated) throw wrongLedger(identity, other.header);
    if (typeof old.identity.ledger === 'object' && !leniency.withoutLedger)
      throw wrongLedger({ ...identity, id: '', formerIds: [] }, other.header);
  }

  // The first reading finds any reason to refuse. The second has all that an earlier release wrote before it was stopped.
  for (const { replica } of (await readCopies(replicas, ledger, leniency)) ?? [])
    await replica.use((store) => store.write({}, (rows) => rows.old && {}));
  const copies = await readCopies(replicas, ledger, leniency);
  if (!copies) return old !== undefined;
  const converted = convert(copies, replicas.clock());
  const { header: source } = converted;
  const { replica: to, top: target } = copies.at(-1) as OldCopy;
  const label = to.role === 'ledger' ? ledgerLabel(source.identity) : source.label;
  if ((await copy(converted.replica, to, { source, target, label, acceptsDamage: true })) !== false)
    announce(replicas, copies, converted);
  return true;
}

function announce({ report }: Replicas, copies: readonly OldCopy[], { format, heads }: Converted): void {
  const held = [...heads.values()].filter(({ hold }) => hold);
  report({ kind: 'upgrade', from: format, trees: heads.size, held: held.length });
  for (const { origin, hold } of held) if (hold?.kind === 'disputed') report({ kind: 'conflict', origin });
  for (const { replica, tables } of copies) {
    // It was normal for the ledger to be one commit behind.
    const slack = replica.role === 'ledger' ? 1 : 0;
    const behind = [...heads].filter(
      ([key, { revision, hold }]) => !hold && revision > (tables.heads.get(key)?.revision ?? 0) + slack,
    );
    if (behind.length > 0) report({ kind: 'repair', copy: replica.role, heads: behind.length });
  }
}

/** What the state would be after the upgrade, as a state without a ledger. Undefined if its ledger has been upgraded. */
export async function preview(replicas: Replicas): Promise<Converted | undefined> {
  const old = (await replicas.state.read()).old as OldHeader | undefined;
  const ledger = await ledgerOfOld(replicas, old);
  const upgraded = (await ledger?.read())?.header;
  if (!old || (upgraded && descendsFrom(upgraded.identity, old.identity.id))) return undefined;
  const copies = await readCopies(replicas, ledger, {});
  if (!copies) return undefined;
  const converted = convert(copies, replicas.clock());
  const header = { ...converted.header, identity: { ...converted.header.identity, ledger: 'none' as const } };
  await converted.replica.use((store) => store.write({}, () => ({ header })));
  return converted;
}

/** A backup of an earlier format, as a journal in memory. */
export async function convertBackup(backup: Replica): Promise<Replica> {
  const old = await readOld(backup);
  return old ? convert([old], Date.now()).replica : backup;
}

/** Both ends of a move may find one ledger. It is the source's until the finished copy takes it, and the source can do without. */
async function ledgerOfOld(replicas: Replicas, old: OldHeader | undefined): Promise<Replica | undefined> {
  const halt = old && haltOf(old.identity);
  if (halt?.kind === 'arriving') return undefined;
  if (!old || halt?.kind !== 'moved') return replicas.findLedger(old?.identity ?? {});
  const ledger = await replicas.findLedger(old.identity).catch(() => undefined);
  const top = await ledger?.read();
  return (top?.header ?? top?.old)?.identity.id === old.identity.id ? ledger : undefined;
}

/** The state and then its ledger, or the one of them that there is. Undefined if there is none, or one has been upgraded. */
async function readCopies(
  { state, name }: Replicas,
  ledger: Replica | undefined,
  { withoutLedger, withoutTrees }: Leniency,
): Promise<[OldCopy, ...OldCopy[]] | undefined> {
  const own = await readOld(state);
  const top = await ledger?.read();
  const other = top?.old as OldHeader | undefined;
  const identity = own?.header.identity ?? ((await state.read()).header ? undefined : other?.identity);
  if (!identity || (top?.header && descendsFrom(top.header.identity, identity.id))) return undefined;
  if (own?.header.ledgerId !== undefined) throw misconfigured(NAMES_A_LEDGER);
  if (!ledger || !other || !isOldLedger(identity, other)) {
    if (!withoutLedger && typeof identity.ledger === 'object' && identity.movedTo === undefined)
      throw missingLedger(ledger ? 'it is empty' : 'this process has not been given one');
    return own && checked([own]);
  }
  const second = await readOld(ledger);
  return second && checked(own ? [own, second] : [second]);

  function checked(copies: [OldCopy, ...OldCopy[]]): typeof copies {
    if (!withoutTrees && copies.every(({ lacksTrees }) => lacksTrees)) throw copies[0].replica.damaged();
    checkName(copies.map(({ header }) => header.identity).reduce(laterIdentity), name);
    return copies;
  }
}

/** If the old copy has commits that the upgrade never saw, each of its larger trees is a forgotten cosignature. */
async function repairOld(replicas: Replicas, from: Replica, source: Header, to: Replica): Promise<true> {
  const old = await readOld(to);
  if (!old) return true;
  const position = { id: old.header.identity.id, index: 1, hash: '', commits: [commitOf(old.header)] };
  const known = new Map((await from.use((store) => store.heads())).map((head) => [headKey(head), head]));
  const unknown = accountsFor(await from.read({ entries: [1] }), position) ? [] : [...old.tables.heads];
  const found = unknown
    .filter(([hash, head]) => !head.pending && head.hold?.kind !== 'disputed' && isSound(head, { hash }))
    .flatMap(([, head]) => [{ ...head, isLogSigned: true }, ...reasonOfHold(head)])
    .filter((each) => isNews(each, known.get(headKey(each))));
  const label = to.role === 'ledger' ? ledgerLabel(source.identity) : undefined;
  const onTop = rememberAll(found, replicas.clock());
  // Until there is a second entry, this is the last step of the upgrade and no rollback.
  const isUpgrade = source.index === 1;
  const heads = await copy(from, to, { source, target: old.top, label, onTop, acceptsDamage: isUpgrade });
  if (heads === false) return true;
  if (!isUpgrade) replicas.report({ kind: 'repair', copy: to.role, heads });
  for (const { origin, size } of found) replicas.report({ kind: 'forgotten', origin, size });
  return true;
}
