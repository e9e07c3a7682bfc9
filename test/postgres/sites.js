// Instances on PostgreSQL as their operator meets them, and the ways in which a database goes back.

import { folder, LOGS, NAME, sibling } from '../state/helpers.js';
import { sql, testCluster } from './cluster.js';

/** The first instance, after `init`. */
export async function firstInstance(config) {
  const keys = [{ backend: 'file', algorithm: 'ed25519', path: 'key.pem' }];
  const w = folder({ name: NAME, keys, logs: LOGS, ...config });
  await w.must(['init']);
  return w;
}

/** One more instance, after `init --join`. */
export async function joined(first, changes) {
  const w = sibling(first, changes);
  await w.must(['init', '--join']);
  return w;
}

export async function tablesOf(url) {
  const rows = await sql(url, "SELECT tablename FROM pg_tables WHERE tablename LIKE 'cosigner\\_%'");
  return rows.map(({ tablename }) => tablename);
}

export const dropTables = async (url) => sql(url, `DROP TABLE ${(await tablesOf(url)).join()}`);

export const withoutPassword = (url) => Object.assign(new URL(url), { password: '' }).href;

let copies = 0;

/** Gives a function that puts some tables, or all, back as they are now, in one transaction, and disturbs no connection. */
export async function copyTables(url) {
  const [all, copy] = [await tablesOf(url), ++copies];
  const each = (tables, statement) => sql(url, tables.map(statement).join(';'));
  await each(all, (table) => `CREATE TABLE old${copy}_${table} AS TABLE ${table}`);
  return (tables = all) =>
    each(tables, (table) => `DELETE FROM ${table}; INSERT INTO ${table} TABLE old${copy}_${table}`);
}

/** A standby that has all that the primary has now, and gets nothing more. Gives a function that promotes it. */
export async function laggingStandby(primary) {
  const standby = await testCluster({ primary_conninfo: '' }, primary);
  return async () => {
    await standby.sql('SELECT pg_promote()');
    return standby;
  };
}
