import { chmodSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { expectRefusal } from '../cli/helpers.js';
import { tree } from '../engine/helpers.js';
import { instance, sibling } from '../support/instances.js';
import { fileCluster, PASSWORD, SECRET } from './cluster.js';

const cluster = fileCluster();
const bare = (url) => Object.assign(new URL(url), { password: '' }).href;

const save = (w, name, content) => (writeFileSync(w.path(name), content, { mode: 0o600 }), w.path(name));

/** Each gives the site this password, and returns any environment that it needs. */
const WAYS = {
  PGPASSWORD: (_, password) => ({ PGPASSWORD: password }),
  PGPASSFILE: (w, password) => ({
    NODE_OPTIONS: '--no-deprecation',
    PGPASSFILE: save(w, 'pgpass', `*:*:*:*:${password.replace(':', '\\:')}\n`),
  }),
  statePasswordFile(w, password) {
    w.settings.statePasswordFile = 'password';
    save(w, 'password', `\ufeff${password}\r\n`);
    return { PGPASSWORD: 'overruled' };
  },
  'the URL'(w, password) {
    w.settings.state = Object.assign(new URL(w.settings.state), {
      password: encodeURIComponent(password),
    }).href;
  },
};

test.each(Object.keys(WAYS))(
  'the password comes from %s, and is never shown, right or wrong',
  async (way) => {
    const w = instance({
      state: bare(await cluster.database()),
      logLevel: 'debug',
      adminListen: '127.0.0.1:0',
    });
    let env = WAYS[way](w, PASSWORD);
    const seen = [];
    const run = async (...args) => seen[seen.push(await w.command(args, { env })) - 1];
    expectRefusal(await run('logs'), 3, /there is no state in postgres:\/\/cosigner@127/);
    expect((await run('init')).code).toBe(0);
    expect((await run('doctor')).stdout).toMatch(/^ok +database/m);
    const server = await w.serve({ env });
    expect((await server.add(tree(3).request())).status).toBe(200);
    const { adminUrl } = server.listening;
    for (const page of [`${server.url}/`, `${adminUrl}/metrics`, `${adminUrl}/readyz`])
      seen.push(await (await fetch(page)).text());
    seen.push(await server.stop());

    env = WAYS[way](w, `${SECRET} wrong`);
    expectRefusal(await run('serve'), 3, /password authentication failed/);
    expect((await run('doctor', '--json')).code).toBe(3);
    expect(JSON.stringify(seen)).not.toContain(SECRET);
  },
);

test('a password file that is missing or empty is named, and doctor warns of a loose one', async () => {
  const w = instance({ state: bare(await cluster.database()), statePasswordFile: 'password' });
  expectRefusal(await w.command(['logs']), 2, /statePasswordFile: .*no such file/);
  writeFileSync(w.path('password'), '\n');
  expectRefusal(await w.command(['logs']), 2, /statePasswordFile: the file is empty/);
  writeFileSync(w.path('password'), PASSWORD);
  chmodSync(w.path('password'), 0o644);
  await w.init();
  expect((await w.command(['doctor'])).stdout).toContain(`chmod 600 ${w.path('password')}`);
});

test("an import's source has the password of its own URL, and not that of the config", async () => {
  await cluster.sql("CREATE ROLE former LOGIN PASSWORD 'another' IN ROLE cosigner");
  const state = Object.assign(new URL(await cluster.database()), {
    username: 'former',
    password: 'another',
  }).href;
  const from = instance({ state });
  await from.init();
  const to = sibling(from, { state: bare(await cluster.database()) });
  WAYS.statePasswordFile(to, PASSWORD);
  const result = await to.command([
    'state',
    'import',
    '--from',
    'postgres',
    state,
    '--anchor',
    from.path('anchor.db'),
  ]);
  expect(result.stderr).toContain('Trees moved');
});
