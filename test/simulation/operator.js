// What the operator does, with the real commands and as the runbook says.

import { writeFileSync } from 'node:fs';
import { expectUnanchored, mayMove, mayRelease } from './assumptions.js';
import { grow, headOf, storedTree, verifiable } from './clients.js';
import { LEARNT, NAME, ORIGINS, SECOND, vkeyText } from './logs.js';
import { COMMANDS, Database, encodeVkey, KeyType, makeVkey } from './product.js';

/** Begins a command. Its task gets the exit code as `code`. */
export function command(world, name, operands = [], flags = {}, site = world.site) {
  const given = Object.keys(flags).filter((flag) => flags[flag]);
  const label = [name, ...given.map((flag) => `--${flag}`)].join(' ');
  const action = async () => {
    task.code = await COMMANDS[name].run({ ...flags, config: site.file }, operands);
    world.count(`commands: ${label}`);
    task.onDone?.();
  };
  const process = world.process('command', site);
  const task = world.begin(process, [label, ...operands].join(' '), action, { isLast: true });
  return task;
}

/** Runs a command while nothing else happens. */
export const run = (world, ...line) => world.calmly(() => command(world, ...line));

export async function mustRun(world, ...line) {
  const task = await run(world, ...line);
  world.expect(task.isDone, 'liveness', `"${task.label}" was refused`);
  return task;
}

/** Begins a command that is run again until it succeeds. `line` may depend on the last refusal. */
function begin(
  world,
  line,
  { onDone, replacesCopies = false, needsRestart = replacesCopies, isFinished } = {},
) {
  const { config, state } = world.site;
  const former = { config, tables: state?.images.at(-1) };
  const finish = () => {
    const { mayFail } = world.procedure;
    world.procedure = undefined;
    if (
      replacesCopies &&
      typeof former.tables?.top.header?.identity.ledger === 'object' &&
      config.ledger !== 'none'
    )
      world.formerSites.push(former);
    if (needsRestart) for (const process of world.instances) if (process) process.isOutdated = true;
    onDone?.();
    if (mayFail) world.needsRecovery = true;
  };
  world.procedure = { site: world.site, line, finish, replacesCopies, isFinished };
  resume(world);
}

/** Runs the unfinished procedure again, unless it is still running. */
export function resume(world) {
  const { procedure } = world;
  if (!procedure || world.tasks.has(procedure.task)) return;
  const refusal = procedure.task?.error?.message ?? '';
  if (procedure.isFinished?.test(refusal)) return procedure.finish();
  if (refusal.includes('let "cosigner logs" repair it'))
    return void (procedure.task = command(world, 'logs'));
  const line = typeof procedure.line === 'function' ? procedure.line(refusal) : procedure.line;
  procedure.task = Object.assign(command(world, ...line), { onDone: procedure.finish });
}

/** With the faults over, the procedure must succeed. */
export async function finish(world) {
  await world.settle();
  for (let count = 0; count < 4 && world.procedure; count++) await world.calmly(() => resume(world));
  if (world.procedure?.mayFail) {
    world.count('procedures that a rollback left to a recovery');
    world.procedure = undefined;
  }
  world.expect(!world.procedure, 'liveness', `"${world.procedure?.task.label}" cannot be finished`);
}

export async function init(world) {
  world.editConfig({}, world.firstConfig());
  await mustRun(world, 'init');
  forgetImages(world);
}

/** An image from the midst of `init` or of a move is no state that a backup would hold. */
function forgetImages({ site }) {
  for (const disk of [site.state, site.ledger]) disk?.images.splice(0, disk.images.length - 1);
}

export function learnLog(world) {
  begin(world, ['logs add', [vkeyText(LEARNT)]], { onDone: () => (world.hasLearnt = true) });
}

export function switchLog(world) {
  if (!world.hasLearnt) return learnLog(world);
  const onDone = () => (world.isDisabled = !world.isDisabled);
  begin(world, [world.isDisabled ? 'logs enable' : 'logs disable', [LEARNT]], { onDone });
}

export function accept(world, files = [], ledger = undefined) {
  world.mustHeal = false;
  const onDone = () => {
    Object.assign(world, { needsRecovery: false, hasLearnt: false, isDisabled: true });
    world.promises.decided = world.site.ledger?.header;
    world.promises.stopAll();
    forgetImages({ site: { ledger: world.site.ledger } });
  };
  begin(world, ['state recover', files, { accept: true, ledger }], { onDone, replacesCopies: true });
}

export function move(world) {
  if (!mayMove(world)) return;
  const { state, ledger } = world.site.config;
  const onDone = () => forgetImages(world);
  const options = { onDone, replacesCopies: true, isFinished: /has been moved into/ };
  begin(world, ['state import', [state], { from: 'sqlite' }], options);
  world.editConfig({ state: world.path('state'), ledger: world.pick([ledger, world.path('ledger')]) });
}

export function changeLedger(world, place = world.random(5) ? world.path('ledger') : 'none', lost = false) {
  const line = (refusal) => ['state ledger', [place], { lost: (lost &&= !/without --lost/.test(refusal)) }];
  const onDone = () => lost && forgetImages({ site: { ledger: world.site.ledger } });
  begin(world, line, { onDone, replacesCopies: true });
}

/** The places that remain must know of all that has been signed. */
function handingOver(world) {
  const signed = [...world.promises.signed];
  return () => {
    if (!world.site.hasAnchor) return expectUnanchored(world);
    for (const each of signed) each.isAnchored = true;
  };
}

export function changeAnchor(
  world,
  place = world.pick(['token', 'token', world.path('anchor'), world.path('anchor'), 'none']),
  lost = false,
) {
  begin(world, ['state anchor', [place], { lost }], { onDone: handingOver(world), needsRestart: true });
}

export function addKey(world, token = world.pick([world.named('token'), 'token0'])) {
  const { uri } = world.newKey(world.deadTokens.has(token) ? undefined : token);
  // A start between two tries makes the command forget that it has generated the key.
  let isVouched = false;
  const flags = (refusal) => ({ pkcs11: uri, 'unused-key': (isVouched ||= /--unused-key/.test(refusal)) });
  begin(world, (refusal) => ['keys add', [], flags(refusal)]);
}

export const ed25519Keys = ({ site }) => site.config.keys.filter(({ algorithm }) => algorithm === 'ed25519');

export function retireKey(world) {
  const [{ uri }] = ed25519Keys(world);
  const vkey = makeVkey(NAME, KeyType.ed25519Cosignature, world.tokenKeys.get(uri).publicKey);
  const tokens = () => new Set(world.site.config.keys.map((key) => key.uri.split(';')[0])).size;
  const [before, handOver] = [tokens(), handingOver(world)];
  const onDone = () => tokens() < before && world.site.config.anchor.backend === 'pkcs11' && handOver();
  begin(world, ['keys retire', [encodeVkey(vkey)]], { onDone });
}

export function rotateKey(world) {
  return ed25519Keys(world).length > 1 ? retireKey(world) : addKey(world);
}

export const listKeys = (world) => mustRun(world, 'keys');

/** Takes over another witness's tree: a later one with its proof, an earlier one, or another branch. */
export function importTree(world) {
  const stored = storedTree(world, world.site, SECOND);
  const base = world.pick([stored, world.pick(world.logs.of(SECOND).filter(({ isForged }) => !isForged))]);
  const tree = world.logs.grow(base, 1 + world.random(3));
  const [file, proof] = [world.path('litewitness'), world.path('proof')];
  const base64 = (hash) => Buffer.from(hash).toString('base64');
  writeFileSync(proof, tree.proofFrom(base.size).map(base64).join('\n'));
  writeFileSync(file, '');
  const db = new Database(file);
  db.exec(
    `PRAGMA synchronous = OFF; CREATE TABLE key (origin, key); CREATE TABLE log (origin, tree_size, tree_hash)`,
  );
  db.run('INSERT INTO log VALUES (?, ?, ?)', SECOND, tree.size, base64(tree.root));
  db.close();
  const task = command(world, 'state import', [file], { from: 'litewitness', proof: [proof] });
  world.procedure = { task, isFinished: /^/, finish: () => (world.procedure = undefined) };
}

export function backUp(world) {
  let path;
  const line = () => ['state backup', [(path = world.path('backup'))]];
  begin(world, line, { onDone: () => (world.backup = path) });
}

export function restore(world) {
  const onDone = () => forgetImages({ site: { state: world.site.state } });
  begin(world, ['state restore', world.backup ? [world.backup] : []], { onDone, replacesCopies: true });
}

export function fileOf(world, { note }) {
  const path = world.path('checkpoint');
  writeFileSync(path, verifiable(note));
  return path;
}

export const hasOwnHold = (world, origin) => headOf(world.site.state, origin)?.hold !== undefined;

/** Ends the hold on one log. The operator has the newest cosigned checkpoint, and no earlier reply is on its way. */
export async function endHold(world, origin = world.pick(ORIGINS)) {
  await world.settle();
  if (world.needsRecovery || !world.promises.stopped.has(origin) || !world.site.state?.header) return;
  const newest = world.promises.newest(origin);
  const stored = storedTree(world, world.site, origin);
  const { hold } = headOf(world.site.state, origin) ?? {};
  const recovers =
    newest &&
    (hold?.kind === 'disputed'
      ? hold.size <= newest.tree.size
      : stored.size < newest.tree.size || stored === newest.tree);
  if (!recovers && !mayRelease(world, origin)) {
    // It was committed but never left, since the anchor stopped it. Nothing tells the operator that.
    return world.count('logs that stay held on a branch which never left');
  }
  if (origin === LEARNT && !world.hasLearnt) return learnLog(world);
  world.promises.stopped.delete(origin);

  begin(world, recovers ? ['state recover', [fileOf(world, newest)]] : ['state release', [origin]]);
}

/** Gives `state recover` a checkpoint that is older than the stored tree, which must change nothing. */
export async function recoverOlder(world) {
  const signed = world.pick(world.promises.signed);
  if (signed && storedTree(world, world.site, signed.tree.origin).size > signed.tree.size)
    await run(world, 'state recover', [fileOf(world, signed)]);
}

/** One instance's clock runs an hour ahead for one signature, and the operator then resets it. */
export function resetClock(world) {
  return world.calmly(async () => {
    const [process] = world.serving;
    if (!process) return;
    process.lag = -3_600_000;
    const origin = world.pick(ORIGINS);
    await world.settle(grow(world, process, origin));
    process.lag = 0;
    const time = world.promises.newest(origin)?.time;
    if (time > world.scheduler.now / 1000) world.promises.resetTimes.add(time);
    await mustRun(world, 'state reset-clock');
  });
}

/** Recovers the state, and ends every hold that can be ended. */
async function recoverAll(world) {
  if (world.needsRecovery) await finish(world, accept(world));
  await finish(world, learnLog(world));
  for (const origin of ORIGINS) await finish(world, await endHold(world, origin));
  world.mustHeal = true;
}

/**
 * With the faults over, both instances must sign for every log. After the faults of one copy that takes no operator but
 * to finish a procedure, and after any other it takes a recovery.
 */
export async function heal(world, origins = ORIGINS) {
  await finish(world);
  await world.calmly(async () => {
    if (world.twin) world.crash(world.instances[1]);
    world.twin = undefined;
    world.count(
      world.mustHeal ? 'times that service had to go on by itself' : 'times that service was recovered',
    );
    const { mustHeal } = world;
    if (!mustHeal) await recoverAll(world);
    if (!world.hasLearnt || world.isDisabled) await finish(world, switchLog(world));
    for (const slot of [0, 1]) {
      const old = world.instances[slot];
      if (!mustHeal || !old?.isAlive || old.site.text !== world.site.text || old.isOutdated)
        await world.settle(world.start(slot));
      const process = world.instances[slot];
      world.expect(process.engine, 'liveness', 'an instance cannot start');
      process.lag = 0;
      for (const origin of origins.filter((each) => !world.promises.stopped.has(each))) {
        await world.settle();
        // The first request may be told that a repair has changed the stored size.
        const signs = async () => (await world.settle(grow(world, process, origin))).isDone;
        world.expect((await signs()) || (await signs()), 'liveness', `${origin} is refused`);
      }
    }
    world.promises.mayBeStale = false;
    if (origins.length > 0) world.promises.inJournal(world.site.state);
  });
}
