// Whether `doctor` can tell that logs will be served: the logs, the lists, the addresses and the next step.

import { once } from 'node:events';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { loadConfig } from '../../src/config/load.ts';
import { examineAddresses } from '../../src/operations/doctor/addresses.ts';
import { nextStep } from '../../src/operations/doctor/finding.ts';
import { examineLogs, readLists } from '../../src/operations/doctor/logs.ts';
import { parseVkey } from '../../src/formats/vkey.ts';
import { memoryLog } from '../../src/testing.ts';
import { tree } from '../engine/helpers.js';
import { tempWitness } from '../support/command.js';
import { signedSite } from '../support/site.js';

const log = memoryLog('log.example/a');
const listOf = (...logs) =>
  `logs/v0\n${logs.map(({ vkey }) => `vkey ${vkey}\nqpd 24\ncontact a@log.example\n`).join('')}`;

async function serverOf(handler) {
  const server = createServer(handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => (server.closeAllConnections(), server.close()));
  return `127.0.0.1:${server.address().port}`;
}

test('fails without a log or with an unread list, passes with a list, and stores none of it', async () => {
  const w = await tempWitness();
  const empty = await w.run(['doctor']);
  expect(empty.stdout).toMatch(/^fail +logs .*logs add[^]*\n\nNext: .*"logs".*\n$/m);
  expect(empty.code).toBe(2);

  const host = await serverOf(({ url }, response) =>
    url === '/list?token=secret' ? response.end(listOf(log)) : response.writeHead(404).end(),
  );
  const good = `http://${host}/list?token=secret`;
  w.configure({ logLists: ['missing.txt', `http://${host}/gone?token=secret`, good] });
  const broken = await w.run(['doctor', '--json']);
  const findings = JSON.parse(broken.stdout);
  expect(findings.filter(({ check }) => check === 'list')).toMatchObject([
    { status: 'fail', detail: expect.stringContaining('no such file') },
    { status: 'fail', detail: expect.stringContaining('404') },
    { status: 'ok' },
  ]);
  for (const finding of findings) expect(Object.keys(finding)).toEqual(['check', 'status', 'detail']);
  expect(broken.stdout).not.toContain('token=');
  expect(broken.code).toBe(2);

  writeFileSync(join(w.dir, 'list.txt'), listOf(log, memoryLog(log.origin), memoryLog('log.example/b')));
  w.configure({ logLists: [good, 'list.txt'] });
  const { code, stdout } = await w.run(['doctor']);
  expect(stdout).toMatch(/^warn +list +list.txt: an entry is skipped/m);
  expect(stdout).toMatch(/^ok +logs +2 new in the lists$[^]*\nNext: run "cosigner serve"\.\n$/m);
  expect(code).toBe(0);
  expect(JSON.parse((await w.run(['logs', '--json'])).stdout)).toEqual([]);
});

test('counts the logs that only the ledger has, and repairs nothing', async () => {
  const own = tree(3, 'leaf', 'own.example/a');
  const w = await tempWitness({ config: { logs: [{ origin: own.origin, own: true }] } });
  const [state, old] = ['state.db', 'old.db'].map((name) => join(w.dir, name));
  await w.run(['sign-checkpoint'], { input: own.unsignedRequest() });
  copyFileSync(state, old);
  await w.run(['logs', 'add', log.vkey]);
  copyFileSync(old, state);
  writeFileSync(join(w.dir, 'list.txt'), listOf(own));
  w.configure({ logs: [], logLists: ['list.txt'] });
  const config = loadConfig(w.file);
  expect(await examineLogs(config, (await readLists(config)).lists)).toMatchObject([
    { status: 'warn', detail: expect.stringContaining('its own log') },
    { status: 'ok', detail: '1 ready' },
  ]);
  expect(readFileSync(state).equals(readFileSync(old))).toBe(true);
});

test('says that held and disabled logs are not served', async () => {
  const w = await signedSite();
  await w.accept();
  const held = await examineLogs(w.config(), []);
  expect([held[0].status, nextStep(held)]).toEqual(['warn', expect.stringContaining('state recover')]);
  for (const entry of w.settings.logs) entry.disabled = true;
  expect(await examineLogs(w.config(), [])).toMatchObject([
    { status: 'fail', detail: expect.stringContaining('logs enable') },
  ]);
});

test('tells its own serve from another witness and from another program', async () => {
  const w = await tempWitness({ logs: [log], config: { pathPrefix: '/w/', adminListen: 0 } });
  const server = await w.serve();
  const [listen, adminListen] = [server.url, server.listening.adminUrl].map((url) => new URL(url).host);
  w.configure({ listen, adminListen });
  expect((await w.run(['doctor'])).stdout).toMatch(
    /^ok +listen +"cosigner serve" is running.*\nok +admin +"cosigner serve".*\n\nNext: .*cosigner vkey/m,
  );

  async function said(changes, vkeys = w.vkeys) {
    w.configure(changes);
    const findings = await examineAddresses(loadConfig(w.file), vkeys.map(parseVkey));
    return findings.map(({ status, detail }) => `${status} ${detail}`).join('\n');
  }
  expect(await said({}, [log.vkey])).toMatch(/^fail .*another witness.*\nfail .*"adminListen"/);
  expect(await said({ name: 'other.example' })).toMatch(/^fail .*another witness/);
  expect(await said({ name: w.name, adminListen: listen })).toMatch(/^ok .*\nfail .*same address/);
  expect(await said({ pathPrefix: '/other' })).toMatch(/^fail .*a cosigner with other settings/);
  expect(await said({ statusPage: 'off' })).toMatch(/^ok .*may be another one/);
  const other = await serverOf((_, response) => response.end('{}'));
  expect(await said({ listen: other })).toMatch(/^fail .*another program.*"listen"/);
  await server.stop();
  expect(await said({ listen, adminListen })).toMatch(/^ok .* is free\nok .* is free$/);
});
