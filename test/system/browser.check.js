// The status page in Chromium.
/* global document, getSelection */

import { once } from 'node:events';
import { createServer } from 'node:http';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { tree } from '../engine/helpers.js';
import { tempWitness } from '../support/command.js';

let browser;
beforeAll(async () => {
  // Only loopback resolves, so that neither the page nor Chromium itself can reach anything else.
  const args = ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server'];
  browser = await chromium.launch({
    executablePath: process.env.COSIGNER_CHROMIUM ?? '/usr/bin/chromium',
    args,
  });
});
afterAll(() => browser?.close());

/** Opens the page. `expectQuiet` fails after any complaint of the browser's, or a request to somewhere else. */
async function visit(url, width = 1000) {
  const page = await browser.newPage({ viewport: { width, height: 800 } });
  onTestFinished(() => page.close());
  const complaints = [];
  page.on('console', (message) => complaints.push(message.text()));
  page.on('dialog', (dialog) => (complaints.push(dialog.message()), dialog.dismiss()));
  page.on('request', (request) => {
    if (!request.isNavigationRequest() || !request.url().startsWith(url)) complaints.push(request.url());
  });
  await page.goto(url);
  const follow = (act) => Promise.all([page.waitForEvent('load'), act()]);
  return {
    page,
    expectQuiet: () => expect(complaints).toEqual([]),
    origins: () => page.locator('tbody td:first-child').allTextContents(),
    click: (name) => follow(() => page.getByRole('link', { name, exact: true }).click()),
    async search(text) {
      await page.getByRole('searchbox').fill(text);
      await follow(() => page.getByRole('button').click());
    },
    json: async () => (await fetch(await page.locator('footer a').evaluate((link) => link.href))).json(),
  };
}

const entries = (logs) => logs.map(({ origin, vkey }) => ({ origin, keys: [vkey] }));

test.each(['', '/a/witness'])(
  'pages, searches and links, as its JSON does, below the prefix "%s"',
  async (pathPrefix) => {
    const logs = Array.from({ length: 120 }, (_, i) =>
      memoryLog(`${i % 2 ? 'Odd' : 'even'}.example/${100 + i}`),
    );
    const origins = logs.map(({ origin }) => origin).sort();
    const config = { logs: entries(logs), pathPrefix, publicUrl: `https://witness.example${pathPrefix}` };
    const witness = await tempWitness({ config });
    const server = await witness.serve();
    const signed = logs.at(-1).append('a', 'b', 'c');
    const { body } = await server.add(signed.request());
    const tab = await visit(server.url);
    const { page } = tab;

    const { name, vkeys, policy } = await tab.json();
    expect([name, await page.title(), vkeys]).toEqual([witness.name, witness.name, witness.vkeys]);
    expect(policy[0]).toBe(`witness ${name} ${vkeys[0]} ${config.publicUrl}`);
    expect(await page.locator('pre').allTextContents()).toEqual([...vkeys, ...policy]);
    await page.locator('pre').nth(1).click();
    expect(await page.evaluate(() => getSelection().toString().trim())).toBe(vkeys[1]);

    expect(await tab.origins()).toEqual(origins.slice(0, 50));
    await tab.click('Next');
    await tab.click('Next');
    expect(await tab.origins()).toEqual(origins.slice(100));
    expect(await page.locator('[rel=next]').count()).toBe(0);
    await tab.click('Previous');
    expect(await tab.origins()).toEqual(origins.slice(50, 100));
    await tab.search('no such log');
    expect(await page.innerText('main')).toContain('No origin contains this text.');
    await tab.search(' oDD.');
    await tab.click('Next');
    expect(await tab.origins()).toEqual(origins.slice(50, 60));

    const { items, ...paging } = (await tab.json()).logs;
    expect(paging).toEqual({ search: 'oDD.', total: 60, page: 2, pages: 2 });
    expect(items.map(({ origin }) => origin)).toEqual(await tab.origins());
    expect(items.map(({ size }) => size ?? '–')).toEqual(
      await page.locator('td:nth-child(2)').allTextContents(),
    );
    expect(items.at(-1)).toMatchObject({ size: '3', signed: await page.getAttribute('time', 'datetime') });
    tab.expectQuiet();
    await tab.click(signed.origin);
    expect(await page.textContent('body')).toBe(signed.checkpoint() + body);

    for (const query of ['page=0', 'page=x', `q=${'a'.repeat(257)}`])
      expect((await fetch(`${server.url}/?${query}`)).status).toBe(400);
  },
);

test('hostile names, origins and searches stay text, and fit a phone', async () => {
  const hostile = [
    '<script>alert(1)</script>',
    '"><img src=x onerror=alert(1)>',
    "' autofocus onfocus='alert(1)",
    '</table><style>*{display:none}</style>&amp;',
    'javascript:alert(1)',
    'w'.repeat(250),
    'gro.\u202eelpmaxe',
  ];
  const key = tree(0);
  const name = '</title><b>w</b>';
  const logs = hostile.map((origin) => ({ origin, keys: [key.vkey] }));
  const linked = memoryLog('<i>linked</i>').append('a');
  const server = await (
    await tempWitness({ name, config: { logs: [...logs, ...entries([linked])] } })
  ).serve();
  await server.add(linked.request());
  const tab = await visit(server.url, 320);
  const { page } = tab;
  const shown = [...hostile, linked.origin].sort().map((origin) => origin.replace('\u202e', '\\u{202e}'));
  expect(await tab.origins()).toEqual(shown);
  expect([await page.title(), await page.textContent('h1')]).toEqual([name, name]);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(320);
  for (const origin of hostile.slice(0, 4)) {
    await tab.search(origin);
    expect([await page.inputValue('input'), await tab.origins()]).toEqual([origin, [origin]]);
    expect(await page.locator('script, img, b, i, main style, [onfocus]').count()).toBe(0);
  }
  tab.expectQuiet();

  await expect(page.addScriptTag({ content: 'document.title = "ran"' })).rejects.toThrow(
    'Content Security Policy',
  );
});

test.each([320, 375])(
  'labels its keys, names its lists without their secrets, and fits %i px',
  async (width) => {
    const lists = createServer((_, response) => response.end('logs/v0\n'));
    await once(lists.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => lists.close());
    const url = `http://127.0.0.1:${lists.address().port}/${'long'.repeat(30)}/list.1`;
    const log = memoryLog(`sigsum.org/v1/tree/${'4e89cc51'.repeat(8)}`).append('a');
    const witness = await tempWitness({
      logs: [log],
      config: { logLists: [`${url}?token=secret#secret`, 'secret/list.txt'] },
    });
    const server = await witness.serve();
    await server.add(log.request());
    const tab = await visit(server.url, width);
    const { page } = tab;
    expect(await page.locator('h3').allTextContents()).toEqual([
      'Ed25519',
      'ML-DSA-44',
      'Ed25519',
      'ML-DSA-44',
    ]);
    expect(await page.locator('li').allInnerTexts()).toEqual([
      url,
      'A list that the operator keeps in a file',
    ]);
    const json = await tab.json();
    expect(json.lists).toEqual([{ url }, { url: null }]);
    expect((await page.content()) + JSON.stringify(json)).not.toContain('secret');
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(width);
    expect((await page.locator('td').first().boundingBox()).width).toBe(width - 32);
    tab.expectQuiet();
  },
);

test('never shows an own log, even once it has left the config, and hides the rest when told to', async () => {
  const [own, other] = ['own.example/secret', 'log.example/a'].map((origin) => tree(3, 'leaf', origin));
  const witness = await tempWitness({
    config: { logs: [{ origin: own.origin, own: true }, ...entries([other])] },
  });
  expect((await witness.run(['sign-checkpoint'], { input: own.unsignedRequest() })).code).toBe(0);
  const server = await witness.serve();
  const tab = await visit(server.url);
  const everything = async () => (await tab.page.content()) + JSON.stringify(await tab.json());
  async function reload(changes) {
    witness.configure(changes);
    server.entries.length = 0;
    server.child.kill('SIGHUP');
    await server.logged({ msg: 'config reloaded' });
    return tab.page.reload();
  }
  expect(await tab.origins()).toEqual([other.origin]);
  expect(await everything()).not.toContain('secret');
  await reload({ logs: entries([other]) });
  expect((await tab.json()).logs.total).toBe(1);
  await reload({ statusPage: 'keys', logLists: ['list.txt'] });
  expect(await everything()).toContain(witness.vkeys[0]);
  expect(await everything()).not.toMatch(/log\.example|"logs"|lists/i);
  tab.expectQuiet();
  expect((await reload({ statusPage: 'off' })).status()).toBe(404);
  expect((await fetch(`${server.url}/status.json`)).status).toBe(404);
});
