import { writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { postgresProgram } from '../../scripts/system-packages.js';
import { withConfigEdits } from '../support/config-edits.js';
import { readPage, runMarkdown } from '../support/manual.js';
import { tempDir } from '../support/temp.js';
import { PASSWORD, sql, testCluster } from './cluster.js';

// Without that line, the state has no ledger until the page's section on adding one.
const CONFIGS = [
  { ledger: 'from the start', omitted: /^$/m, doctor: /^ok +ledger .*agrees with the state/m },
  { ledger: 'added later', omitted: /^ +"ledger": .*$/m, doctor: /^warn +ledger +there is none/m },
];

test.each(CONFIGS)(
  'docs/postgresql.md sets up, restores and moves a state, with a ledger $ledger',
  async ({ omitted, doctor }) => {
    const [first, second] = [await testCluster(), await testCluster()];
    const dir = tempDir();
    writeFileSync(join(dir, 'log.vkey'), memoryLog('log.example/a').vkey);
    const page = withConfigEdits(readPage('docs/postgresql.md'))
      .replace(omitted, '')
      .replace('"adminListen": 7381', '"listen": 0')
      .replaceAll('db1.example.com:5432', `127.0.0.1:${first.port}`)
      .replaceAll('db2.example.com:5432', `127.0.0.1:${second.port}`)
      .replaceAll('sslmode=verify-full', 'sslmode=disable');
    expect(page).not.toMatch(/db\d*\.example\.com/);
    const PATH = dirname(postgresProgram('psql')) + delimiter + process.env.PATH;
    const env = { PGUSER: 'postgres', PGPASSWORD: PASSWORD, PATH };
    const { stdout, stderr } = await runMarkdown(page, { dir, env });
    expect(stdout).toMatch(doctor);
    expect(stdout).toMatch(/^ok +anchor/m);
    expect(stdout).not.toMatch(/^fail/m);
    expect(stderr).toContain('Restored the state');
    expect(stderr.match(/Trees moved/g)).toHaveLength(2);

    const header = async (cluster, database) =>
      JSON.parse((await sql(cluster.url(database, 'postgres'), 'SELECT body FROM cosigner_header'))[0].body);
    const { identity } = await header(first, 'restored');
    const ledger = await header(second, 'ledger');
    expect([identity.anchored, ledger.label]).toEqual([
      true,
      { kind: 'ledger', id: identity.ledgerIds.at(-1) },
    ]);
    expect([identity.halt, identity.hold]).toEqual([undefined, undefined]);
    expect(ledger.identity).toEqual(identity);
  },
  300_000,
);
