import { delimiter, dirname } from 'node:path';
import { expect, test } from 'vitest';
import { postgresProgram } from '../../scripts/system-packages.js';
import { readPage, runMarkdown } from '../support/manual.js';
import { PASSWORD, sql, testCluster } from './cluster.js';

test('docs/postgresql.md sets up two instances, moves the state there and back, and restores it', async () => {
  const cluster = await testCluster();
  const page = readPage('docs/postgresql.md')
    .replaceAll('db.example.com:5432', `127.0.0.1:${cluster.port}`)
    .replaceAll('sslmode=verify-full', 'sslmode=disable');
  expect(page).not.toContain('db.example.com');
  const server = { PGHOST: '127.0.0.1', PGPORT: cluster.port, PGUSER: 'postgres', PGPASSWORD: PASSWORD };
  const PATH = dirname(postgresProgram('psql')) + delimiter + process.env.PATH;
  const { stdout, stderr } = await runMarkdown(page, { env: { ...server, PATH } });
  expect(stdout).toMatch(/^ok +database.*\nok +anchor/m);
  expect(stderr.match(/Trees moved/g)).toHaveLength(3);
  const [{ body }] = await sql(cluster.url('restored', 'postgres'), 'SELECT body FROM cosigner_header');
  expect(JSON.parse(body).identity).toMatchObject({ anchored: true, hold: expect.any(String) });
});
