import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { loadConfig } from '../../src/config/load.ts';
import { openCosigner } from '../../src/service/cosigner.ts';
import { memoryLog } from '../../src/testing.ts';
import { withConfigEdits } from '../support/config-edits.js';
import { readPage, runMarkdown, runShell } from '../support/manual.js';
import { tempDir } from '../support/temp.js';

const ORIGIN = 'log.example/a';
const PAGE = withConfigEdits(
  readPage('docs/runbook.md').replaceAll('/mnt/', '../').replace('"recovered-XXXXXX', '"$folder'),
);

/** Only the sections with these headings, in this order. */
function sections(...headings) {
  const all = PAGE.split(/^## /m);
  return headings.map((heading) => all.find((text) => text.startsWith(`${heading}\n`))).join('');
}

/** A witness that has cosigned size 5, of which a monitor has the checkpoint. */
async function witness() {
  const dir = join(tempDir(), 'witness');
  const path = (name) => join(dir, name);
  mkdirSync(path('monitors'), { recursive: true });
  const log = memoryLog(ORIGIN).append(...'abcde');
  await runShell(
    `cosigner init --name witness.example/w1 --listen 0 --algorithm ed25519 --log '${log.vkey}' && ` +
      `cosigner logs add '${memoryLog('sum.example').vkey}' --origin 'go.sum database tree'`,
    { dir },
  );
  async function sign(tree, oldSize) {
    const cosigner = await openCosigner(path('config.json'));
    return cosigner.cosign(tree.request(oldSize)).finally(() => cosigner.close());
  }
  writeFileSync(path('monitors/a.checkpoint'), (await sign(log, 0n)).note);
  return { dir, path, log, sign };
}

test('docs/runbook.md brings a witness through every step with its tree, under a new key', async () => {
  const { dir, path, log, sign } = await witness();
  const { stdout } = await runMarkdown(PAGE.replace(sections('Move to another machine'), ''), { dir });
  expect(stdout).toContain(`${ORIGIN}: confirmed at size 5`);
  expect(stdout).toContain('tree: released at size 0');
  expect((await runShell('cosigner logs', { dir })).stdout).toMatch(/^go.sum database tree .* disabled$/m);
  expect(JSON.parse(readFileSync(path('evidence.json'), 'utf8'))).toHaveProperty('forks');

  const { keys, ledger, retiredKeys, anchor } = loadConfig(path('config.json'));
  expect([keys.length, retiredKeys.length, anchor.path]).toEqual([1, 1, '../third/cosigner/anchor.db']);
  expect(ledger).toBe('../second/cosigner/ledger.db');
  await expect(sign(log, 0n)).rejects.toMatchObject({ code: 'conflict', size: 5n });
  expect(await sign(log.append('f'), 5n)).toMatchObject({ size: 6n });
}, 300_000);

test('its restore, done twice from one old backup, forgets nothing and keeps the replaced state', async () => {
  const { dir, path, log, sign } = await witness();
  await runMarkdown(sections('Back up'), { dir });
  const files = (start) =>
    readdirSync(dir).filter((name) => name.startsWith(start) && !/-(wal|shm)$/.test(name));
  const [backup] = files('backup-');
  const restore = () => runMarkdown(sections('Restore'), { dir, env: { backup } });

  const fork = log.fork().append('x', 'y');
  await sign(log.append('f'), 5n);
  renameSync(path('state.db'), path('lost.db'));
  await restore();
  await expect(sign(fork, 5n)).rejects.toMatchObject({ code: 'conflict', size: 6n });

  await sign(log.append('g'), 6n);
  const latest = readFileSync(path('state.db'));
  await restore();
  await expect(sign(fork, 5n)).rejects.toMatchObject({ code: 'conflict', size: 7n });
  expect(files('state.db.replaced-').map((name) => readFileSync(path(name)).equals(latest))).toEqual([true]);
  expect(await sign(log.append('h'), 7n)).toMatchObject({ size: 8n });
}, 300_000);

test('its recovery, done twice from one old backup, lowers no tree and keeps every state', async () => {
  const { dir, path, log, sign } = await witness();
  await runMarkdown(sections('Back up'), { dir });
  const backup = readdirSync(dir).find((name) => name.startsWith('backup-'));
  const steps = sections('Recover', 'End the holds');

  for (const size of [6n, 7n]) {
    writeFileSync(path('monitors/a.checkpoint'), (await sign(log.append('next'), size - 1n)).note);
    const old = path(loadConfig(path('config.json')).state);
    const { stdout } = await runMarkdown(steps, { dir, env: { backup } });
    expect(stdout).toContain(`${ORIGIN}: confirmed at size ${size}`);
    expect(path(loadConfig(path('config.json')).state)).not.toBe(old);
    expect(existsSync(old)).toBe(true);
  }
}, 300_000);

test('its steps for a lost ledger and a lost anchor hold no log', async () => {
  const { dir, path, log, sign } = await witness();
  const run = (heading) => runMarkdown(sections(heading).replace(/<!-- not run.*\n/, ''), { dir });
  rmSync(path('ledger-witness.example_w1.db'));
  await run('Replace a lost ledger');
  rmSync(path('anchor.db'));
  await run('Replace a lost anchor');
  await expect(sign(log, 0n)).rejects.toMatchObject({ code: 'conflict', size: 5n });
  expect(await sign(log.append('f'), 5n)).toMatchObject({ size: 6n });
}, 300_000);

test('docs/history.md shows and checks what was signed', async () => {
  const { dir } = await witness();
  const { stdout } = await runMarkdown(withConfigEdits(readPage('docs/history.md')), { dir });
  expect(stdout).toMatch(
    /^\d+ {2}\S+Z {2}signed {2}"log.example\/a" {2}size 5 {2}root \S{44} {2}keys [0-9a-f]{8}$/m,
  );
  expect(stdout).toContain('anchor: the journal contains it');
  expect(stdout).toMatch(/a.checkpoint: .* signed in entry \d+/);
  expect(loadConfig(join(dir, 'config.json')).journal).toEqual({ keep: 100_000 });
}, 300_000);
