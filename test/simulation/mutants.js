// Each safety rule, broken once. A patch is a file in src/, a text that occurs once in it, and its replacement.
// Each mutant is looked for in the scenario or the step that is likeliest to show it.

const [ANCHOR, COMMIT, COMPARE, COPY, FORGOTTEN, PRUNING, RECONCILE, ROLLBACK] = [
  'anchor',
  'commit',
  'compare',
  'copy',
  'forgotten',
  'pruning',
  'reconcile',
  'rollback',
].map((name) => `state/${name}.ts`);
const [ACCEPT, CONTEXT, MIRROR, LOG_COPY] = [
  'operations/accept.ts',
  'engine/context.ts',
  'mirror/mirror.ts',
  'mirror/log-copy.ts',
];
const [ONE, ALL, FAULTS] = ['one copy goes back', 'every copy goes back', 'mirror: faults and checks'];

const mutant = (name, scenario, ...patches) => ({ name, scenario, patches });

export const MUTANTS = [
  mutant(
    'rule 1: the state need not contain what was read',
    'restoreWhileSigning',
    [COMMIT, '|| !holds(rows, last)', ''],
    [COMMIT, 'base.hash === replicas.confirmed?.hash', 'true'],
  ),
  mutant('rule 1: the head may have changed', ONE, [COMMIT, '!head || isSameHead(', 'true || isSameHead(']),
  mutant(
    'rule 1: the identity may have changed',
    'recoverWhileSigning',
    [COMMIT, 'now?.id === identity.id', 'true'],
    [COMMIT, 'now.revision === identity.revision', 'true'],
  ),
  mutant('rule 2: an append is not confirmed', ONE, [
    COMMIT,
    '!(await confirm(replicas, made.base, made.writes))',
    'false',
  ]),
  mutant('rule 2: a read is not confirmed', ONE, [
    COMMIT,
    '|| !sameTop(rows, { header: replicas.last })',
    '',
  ]),
  mutant('rule 2: an append that the ledger dropped counts', 'clones', [
    COMMIT,
    'return isTaken || holds(',
    'return isTaken || !!(',
  ]),
  mutant(
    'rule 2: a pruned position counts',
    'overtakeClone',
    [COMMIT, 'return isTaken || holds(', 'return isTaken || contains('],
    [COMMIT, '{ Draft,', '{ contains, Draft,'],
  ),
  mutant('rule 3: the longer journal wins', 'clones', [
    COMPARE,
    '!isContained(ledger)',
    'state.header.index < ledger.header.index',
  ]),
  mutant('rule 3: the ledger always wins', ONE, [
    COMPARE,
    '!isContained(ledger)',
    'state.header.hash !== ledger.header.hash',
  ]),
  mutant('rule 3: a swap compares only the index', 'putBackAbandonedEntry', [
    COPY,
    'a.header.hash === b.header.hash',
    'a.header.index === b.header.index',
  ]),
  mutant('rule 3: a swap compares nothing', 'clones', [COPY, 'addsUp && sameTop(rows, target)', 'true']),
  mutant('rule 3: a whole copy is no compare-and-swap', 'overtakeRepair', [
    COPY,
    'sameTop(now, target)',
    'true',
  ]),
  mutant('rule 3: a copy that has lost a head may win', ONE, [
    'state/replica.ts',
    'const lacksTrees = ',
    'const lacksTrees = false && ',
  ]),
  mutant('rule 3: a refusal does not read the ledger', 'clones', [CONTEXT, 'found ?? isRefused', 'found']),
  mutant('rule 4: a record need not be contained', ALL, [
    ROLLBACK,
    '!binding.every(',
    'false && !binding.every(',
  ]),
  mutant('rule 4: a record is compared only by its index', 'twins', [
    ROLLBACK,
    'return contains(rows, position)',
    'return position.index <= rows.header.index',
  ]),
  mutant("rule 4: the record of a state's successor is ignored", 'restoreFromBeforeRecovery', [
    ROLLBACK,
    'record.isOurs === true || ',
    '',
  ]),
  mutant('rule 4: a process forgets what it saw confirmed', 'restoreWhileSigning', [
    ROLLBACK,
    '!position || accountsFor(winner, position)',
    'true',
  ]),
  mutant('rule 4: the anchor takes an unconfirmed position', ONE, [
    ANCHOR,
    'this.#write(header, signed, records)',
    'this.#write(await this.#state.replicas.state.header(), signed, records)',
  ]),
  mutant('rule 4: a lost anchor passes', 'loseLedgerOrAnchor', [
    ROLLBACK,
    "identity.anchored ? 'lost' : 'agrees'",
    "'agrees'",
  ]),
  mutant('rule 4: a ledger that fails overwrites the state', 'recoverPartedCopies', [
    RECONCILE,
    '!isRolledBack(winner.header) || contains(',
    'true || contains(',
  ]),
  mutant('which ledger: a retired one counts', 'upkeep', [
    COMPARE,
    'label.id === identity.ledgerIds.at(-1)',
    'true',
  ]),
  mutant("which ledger: another state's counts", 'upkeep', [
    COMPARE,
    '&& knowsLedgerOf(state, ledger.identity)',
    '',
  ]),
  mutant('which ledger: a state goes on without one', 'loseLedgerOfProgram', [
    COMPARE,
    'needsLedger(identity) && !label',
    'false',
  ]),
  mutant('anchor: there is no second read', 'twins', [ANCHOR, 'if (added) await this.check();', '']),
  mutant('anchor: a reply does not wait for it', 'twins', [
    'engine/sign-checkpoint.ts',
    'await context.confirmAnchor();',
    '',
  ]),
  mutant('anchor: a record at the same position is removed', ONE, [
    ANCHOR,
    'old.hash !== header.hash ||',
    'true ||',
  ]),
  mutant('anchor: a stop does not write it', ALL, ['state/anchor-timers.ts', 'await this.#recordNow();', '']),
  mutant('anchor: a period passes without a write', 'restoreAfterLateAnchor', [
    'state/anchor-timers.ts',
    'this.#recordIn(settings.everySeconds)',
    '{}',
  ]),
  mutant('anchor: an outage of the state leaves it behind', 'restoreAfterLateAnchor', [
    ANCHOR,
    'if (header) await this.#write(',
    'if (false) await this.#write(',
  ]),
  mutant(
    'anchor: a stop does not look at the copies',
    'restoreUnderIdleInstance',
    ['state/anchor-timers.ts', 'await this.#state.reconcile([])', 'await Promise.resolve()'],
    [ANCHOR, 'await this.update().catch(', 'await Promise.reject(new Error()).catch('],
  ),
  mutant('anchor: a place is given up before the others hold the position', 'retireTokenOfRunningInstance', [
    'operations/edit-keys.ts',
    'await handOver(',
    'false && handOver(',
  ]),
  mutant('anchor: a process signs on although its places were given up', 'signAfterHandOver', [
    ANCHOR,
    'throw anchorMoved()',
    '',
  ]),
  mutant('forgotten: a cosignature in a request is ignored', 'forgetTwoLogs', [
    CONTEXT,
    'if (found) await',
    'if (false) await',
  ]),
  mutant("forgotten: a retired key's is ignored", 'forgetRetiredKey', [
    CONTEXT,
    '[...keys, ...retiredKeys]',
    'keys',
  ]),
  mutant('forgotten: it does not become the head', 'forgetTwoLogs', [
    FORGOTTEN,
    'const becomesHead = ',
    'const becomesHead = false && ',
  ]),
  mutant('forgotten: it does not halt the state', 'forgetTwoLogs', [
    FORGOTTEN,
    'const halts = ',
    'const halts = false && ',
  ]),
  mutant('forgotten: a recovery explains later ones too', 'forgetAfterRecovery', [
    FORGOTTEN,
    'found.time < (identity.recoveredAt ?? 0)',
    'true',
  ]),
  mutant('forgotten: a halted state ignores it', 'forgetTwoLogs', [
    FORGOTTEN,
    'if (!isNews(found, head))',
    'if (identity.halt || !isNews(found, head))',
  ]),
  mutant('forgotten: a repair does not append it again', 'dropForgottenEntry', [
    RECONCILE,
    'isLevel ? []',
    'true ? []',
  ]),
  mutant('forgotten: a backup is not looked at', 'restoreLaterBackup', [
    'operations/restore.ts',
    'await state.remember(found)',
    '{}',
  ]),
  mutant('pruning: it does not wait for the confirmation', 'burstWithoutAnchor', [
    PRUNING,
    'confirmed?.index ?? 0',
    'Infinity',
  ]),
  mutant('pruning: it does not wait for the anchor', ONE, [PRUNING, '?? 0, anchored)', '?? 0)']),
  mutant('pruning: it keeps too few', ONE, [
    PRUNING,
    'total - counted >= keep',
    'total - counted >= keep - 2',
  ]),
  mutant('recovery: it holds no log', 'recoveries', [ACCEPT, 'hold: randomId()', 'hold: undefined']),
  mutant('recovery: a held log is signed', 'recoveries', [CONTEXT, 'throw heldError(view.head)', '']),
  mutant(
    'recovery: a halted state signs',
    'forgetAfterRecovery',
    [CONTEXT, 'checkRunning(identity);', ''],
    [ANCHOR, 'checkRunning(identity);', ''],
  ),
  mutant('recovery: it leaves the old ledger in use', 'recoverBesideClone', [
    ACCEPT,
    '!header || !isLiveLedger(header)',
    'true',
  ]),
  mutant("recovery: it ignores the ledger's larger heads", 'recoverPartedCopies', [
    ACCEPT,
    'await pairHeads(ledger,',
    'false && pairHeads(ledger,',
  ]),
  mutant('recovery: an older checkpoint is taken', 'recoveries', [
    'operations/holds.ts',
    "if (size < head.size) return 'older';",
    '',
  ]),
  mutant('recovery: --all ends the hold for a forgotten cosignature', 'forgetTwoLogs', [
    'state/head.ts',
    'head?.hold !== undefined || ',
    '',
  ]),
  mutant('move: the source is not marked', 'startOldMachine', [
    'state/identity.ts',
    'if (halt) throw',
    "if (halt && halt.kind !== 'moved') throw",
  ]),
  mutant('upgrade: it excuses a restore', 'the upgrade', [ROLLBACK, '(counts[run] ?? 0) >= count', 'true']),
  mutant("upgrade: it takes the state's heads", 'the upgrade', [
    'upgrade/old-rules.ts',
    'order < 0 ? [mine, theirs]',
    'true ? [mine, theirs]',
  ]),
  mutant('engine: a proof is not verified', ONE, [
    'engine/sign-checkpoint.ts',
    '!verifyConsistency(stored, tree, proof)',
    'false',
  ]),
  mutant('engine: a timestamp may fall', ONE, ['engine/clock.ts', 'now > latest ? now : latest', 'now']),
  mutant('mirror: a package needs no proof', FAULTS, [
    MIRROR,
    '!verifySubtree(bundle, tree, sent.proof)',
    'false',
  ]),
  mutant('mirror: a pending checkpoint need not extend the last', FAULTS, [
    'mirror/pending.ts',
    'checkGrowth(later(',
    'void (later(',
  ]),
  mutant('mirror: the mark is written before the files', FAULTS, [
    LOG_COPY,
    'const stored = new Set(',
    'await this.advance(basis, builder.size); const stored = new Set(',
  ]),
  mutant('mirror: a bundle may leave a gap', FAULTS, [LOG_COPY, 'bundle.start <= builder.size && ', '']),
  mutant('mirror: partial tiles go before the full one exists', FAULTS, [
    LOG_COPY,
    'tileIn(next, tile.level, tile.index).width < TILE_WIDTH',
    'false',
  ]),
  mutant('mirror: damage begins no new round of marks', 'mirror: damage', [
    LOG_COPY,
    'latestOf(marks).round + 1',
    'latestOf(marks).round',
  ]),
  mutant('mirror: the stored checkpoint is not looked at', 'mirror: the folder goes back', [
    MIRROR,
    'await this.engine.notice(log, checkpoint)',
    '{}',
  ]),
];
