// Each rule of the ledger and the anchor, broken once. A patch is a file in src/, a text in it, and its replacement.
// Each mutant is looked for in the scenario that is likeliest to show it.

const LEDGER = 'state/ledger.ts';
const STATE = 'state/state.ts';
const REPLICAS = 'state/replicas.ts';
const ANCHOR = 'state/anchor.ts';
const RECORD = 'state/anchor-record.ts';

export const MUTANTS = [
  {
    name: 'rule 1: the larger tree wins, and not the higher revision',
    scenario: 'abandoned images',
    patches: [
      [
        LEDGER,
        'theirs.revision - mine.revision',
        'Number(theirs.size - mine.size) || theirs.revision - mine.revision',
      ],
    ],
  },
  {
    name: 'rule 1: the lower revision wins',
    scenario: 'one copy goes back',
    patches: [[LEDGER, 'theirs.revision - mine.revision', 'mine.revision - theirs.revision']],
  },
  {
    name: 'rule 1: a read does not compare the copies',
    scenario: 'one copy goes back',
    patches: [[STATE, 'sameHead(own.head, other.head)', 'true']],
  },
  {
    name: 'rule 1: a repair is no compare-and-swap',
    scenario: 'one copy goes back',
    patches: [['store/admit.ts', 'replaces.get(originHash)', 'rows.revisionOf(originHash)']],
  },
  {
    name: 'rule 1: a damaged head is copied',
    scenario: 'one copy goes back',
    patches: [[LEDGER, '!isSound(theirs, log)', 'false']],
  },
  {
    name: 'rule 2: of two trees under one revision, one wins and the log goes on',
    scenario: 'abandoned images',
    patches: [[LEDGER, 'time, revision, released: CONFLICT', 'time, revision']],
  },
  {
    name: 'rule 2: a higher revision with a smaller tree wins',
    scenario: 'abandoned images',
    patches: [[LEDGER, 'newer.size < older.size', 'false']],
  },
  {
    name: 'rule 3: a commit skips the ledger',
    scenario: 'one copy goes back',
    patches: [[STATE, '!ledger || (await', 'true || (await']],
  },
  {
    name: 'rule 3: a reply leaves although the ledger lost the swap',
    scenario: 'one copy goes back',
    patches: [[STATE, 'isInLedger && doubts === replicas.doubts', 'true']],
  },
  {
    name: 'rule 3: a commit is no compare-and-swap',
    scenario: 'one copy goes back',
    patches: [['store/admit.ts', 'head.revision - 1', 'rows.revisionOf(originHash)']],
  },
  {
    name: 'rule 4: a note leaves from the state alone',
    scenario: 'one copy goes back',
    patches: [[STATE, 'if (!log || !other', 'if (!log?.origin || !other']],
  },
  {
    name: 'rule 5: a start does not bring all heads into step',
    scenario: 'one copy goes back',
    patches: [
      [REPLICAS, 'await catchUp(from, to)', 'doubts === 1 ? new Repairs() : await catchUp(from, to)'],
    ],
  },
  {
    name: 'rule 5: a new connection does not',
    scenario: 'one copy goes back',
    patches: [[REPLICAS, 'onConnect?.(() => this.doubt())', 'onConnect?.(() => {})']],
  },
  {
    name: 'rule 5: a copy that went back does not',
    scenario: 'one copy goes back',
    patches: [[REPLICAS, 'onLoss = () => this.doubt()', 'onLoss = undefined']],
  },
  {
    name: 'rule 5: the counts are copied before the heads',
    scenario: 'every copy goes back',
    patches: [
      [
        'state/repair.ts',
        'const offered = await from.use((store) => store.heads());',
        'await catchUpCounts(counts, to, rollbacks); const offered = await from.use((store) => store.heads());',
      ],
    ],
  },
  {
    name: 'rule 5: the counts are not copied',
    scenario: 'one copy goes back',
    patches: [['state/repair.ts', 'if (isWhole) await', 'if (false) await']],
  },
  {
    name: "identity: the state's always wins",
    scenario: 'recoveries',
    patches: [
      [
        'state/repair.ts',
        'mergeIdentity(header.identity, other)',
        "to.role === 'ledger' && JSON.stringify(header.identity) !== JSON.stringify(other) && other",
      ],
    ],
  },
  {
    name: 'identity: revisions compare across ids',
    scenario: 'upkeep',
    patches: [[LEDGER, 'descent(own, other) || upgraded', 'upgraded']],
  },
  {
    name: 'identity: a tie drops a halt',
    scenario: 'recoveries',
    patches: [[LEDGER, 'own.halt ?? other.halt', 'own.halt && other.halt']],
  },
  {
    name: "identity: another state's ledger is accepted",
    scenario: 'upkeep',
    patches: [[REPLICAS, 'if (this.ledger) checkLedger(', 'if (false) checkLedger(']],
  },
  {
    name: 'identity: a retired ledger is not marked',
    scenario: 'upkeep',
    patches: [['state/repair.ts', 'await catchUp(state, ledger);', '']],
  },
  {
    name: 'identity: a running process keeps a retired ledger',
    scenario: 'upkeep',
    patches: [[STATE, 'ledgerOf(state)?.id === ledger.ledgerId', 'true']],
  },
  {
    name: 'identity: a move does not mark its source',
    scenario: 'upkeep',
    patches: [
      ['operations/move-state.ts', "{ ...now, halt: 'it has been moved', movedTo: identity.id }", 'now'],
      ['operations/move-state.ts', '.movedTo !== identity.id', '.movedTo'],
    ],
  },
  {
    name: 'identity: a recovery holds no log',
    scenario: 'recoveries',
    patches: [['operations/recover-state.ts', 'hold: randomId()', 'hold: undefined']],
  },
  {
    name: 'anchor: every process counts under one name',
    scenario: 'twins of every copy',
    patches: [['state/replica.ts', 'name: randomId()', "name: 'run'"]],
  },
  {
    name: 'anchor: a state that is behind passes',
    scenario: 'twins of every copy',
    patches: [[RECORD, 'holders.includes(0)', 'false']],
  },
  {
    name: 'anchor: a record passes only if both copies contain it',
    scenario: 'one copy goes back',
    patches: [[RECORD, 'holders.includes(0)', 'holders.some((count) => count < copies.length)']],
  },
  {
    name: 'anchor: a signature leaves without a comparison after its commit',
    scenario: 'twins of every copy',
    patches: [['engine/sign-checkpoint.ts', 'await context.confirmAnchor();', '']],
  },
  {
    name: 'anchor: a comparison never grows old',
    scenario: 'twins that take turns',
    patches: [[ANCHOR, 'Math.abs(this.#clock() - passed.time)', '0']],
  },
  {
    name: 'anchor: it is not written within the period',
    scenario: 'every copy goes back',
    patches: [[ANCHOR, 'void this.#flush()', 'undefined']],
  },
  {
    name: 'anchor: it is not written at a stop',
    scenario: 'every copy goes back',
    patches: [[ANCHOR, 'await this.#flush();', '']],
  },
  {
    name: 'anchor: it is not written at a stop in an outage',
    scenario: 'every copy goes back',
    patches: [[ANCHOR, 'error instanceof AnchorFault || ', 'true || ']],
  },
  {
    name: 'anchor: a writer does not read again',
    scenario: 'twins of every copy',
    patches: [[ANCHOR, 'if (added)', 'if (false)']],
  },
  {
    name: 'anchor: a writer removes records that it has not compared',
    scenario: 'twins of every copy',
    patches: [['state/anchor-places.ts', 'for (const old of here)', 'for (const old of await place.list())']],
  },
  {
    name: 'anchor: a writer removes before it adds',
    scenario: 'one copy goes back',
    patches: [
      [
        'state/anchor-places.ts',
        'await place.add(text);',
        'for (const old of here) await place.remove(old); await place.add(text);',
      ],
    ],
  },
  {
    name: 'anchor: a state that fails writes its record',
    scenario: 'every copy goes back',
    patches: [
      [
        ANCHOR,
        'if (!refusal) return comparison;',
        'if (!refusal) return comparison; await replaceRecords(this.#settings.places, comparison.records, this.#encode(true).text);',
      ],
    ],
  },
  {
    name: 'anchor: a process ignores what it has itself seen',
    scenario: 'every copy goes back',
    patches: [[REPLICAS, 'await this.#checkMemory(whole);', '']],
  },
  {
    name: 'our own cosignature raises no alarm',
    scenario: 'every copy goes back',
    patches: [['engine/context.ts', '!isBeyond(offered, view.head)', 'true']],
  },
  {
    name: '"state recover FILE" needs no proof',
    scenario: 'upkeep',
    patches: [['operations/holds.ts', '!same && !isInDoubt', 'false']],
  },
];
