// Fuzz targets for other witnesses' databases. SQLite refuses most damaged files before a row is read, so each reader
// also gets sound files with damaged rows.

import assert from 'node:assert/strict';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseCheckpointText } from '#dist/src/formats/checkpoint.js';
import { base64, hex } from '#dist/src/formats/encoding.js';
import { readLitewitness, readOmniwitness } from '#dist/src/operations/import/witnesses.js';
import { memoryLog } from '#dist/src/testing.js';
import { sha256 } from '../support/logs.js';
import { Database } from '../support/sqlite.js';

export const LITEWITNESS = `
  CREATE TABLE log (origin TEXT PRIMARY KEY, tree_size INTEGER, tree_hash TEXT);
  CREATE TABLE key (origin TEXT, key TEXT);
  CREATE TABLE bastion (origin TEXT, bastion TEXT)`;
export const OMNIWITNESS = `
  CREATE TABLE chkpts (logID BLOB PRIMARY KEY, chkpt BLOB);
  CREATE TABLE logs (logID BLOB PRIMARY KEY, origin STRING, vkey STRING, contact STRING, qpd FLOAT64, disabled BOOL)`;

/** The bytes of a database. Each row is a table's name and then its cells, of which missing ones are NULL. */
export function databaseOf(schema, rows) {
  const db = new Database(':memory:');
  try {
    db.exec(`PRAGMA page_size = 512; ${schema}`);
    const tables = db.prepare("SELECT name FROM sqlite_schema WHERE type = 'table'").all();
    for (const { name: table } of tables) {
      const columns = db.prepare(`PRAGMA table_info(${table})`).all();
      const insert = db.prepare(`INSERT OR REPLACE INTO ${table} VALUES (${columns.map(() => '?')})`);
      for (const [name, ...cells] of rows)
        if (name === table) insert.run(...columns.map((_, i) => cells[i] ?? null));
    }
    return Buffer.from(db.serialize());
  } finally {
    db.close();
  }
}

/** As an input, rows have `~` between them and `|` between their cells. `null` is NULL, and a note is a BLOB. */
function rowsOf(bytes) {
  const cell = (octets) => {
    const value = Buffer.from(octets, 'latin1');
    return octets === 'null' ? null : octets.includes('\n') ? value : value.toString();
  };
  const rows = bytes.toString('latin1').split('~');
  return rows.map((row) => row.split('|').map(cell));
}

function checkLog({ origin, keys = [], qpd = 1, tree, checkpoint }) {
  assert.ok([origin, ...keys].every((text) => typeof text === 'string'));
  assert.ok(Number.isInteger(qpd) && qpd >= 1 && qpd < 2 ** 31);
  for (const { size, root } of [tree, checkpoint].filter(Boolean))
    assert.ok(size >= 0n && size < 2n ** 63n && root.length === 32);
  if (!checkpoint) return;
  const { size, root } = checkpoint;
  const stated = parseCheckpointText(checkpoint.text);
  assert.deepEqual([stated.origin, stated.size, stated.root], [origin, size, root]);
}

/** A reader has no way back, so this gives the input, and only its refusals and the logs that it reads are checked. */
function targetsOf(parser, schema, rows) {
  const reading = (toFile) => (bytes) => {
    const folder = mkdtempSync(join(tmpdir(), 'cosigner-'));
    try {
      writeFileSync(join(folder, 'old.db'), toFile(bytes));
      parser(join(folder, 'old.db')).logs.forEach(checkLog);
      return bytes;
    } finally {
      rmSync(folder, { recursive: true });
    }
  };
  const target = { parser, binary: true, share: 0.05, encode: (bytes) => bytes };
  return [
    {
      ...target,
      part: 'file',
      share: 0.2,
      call: reading((bytes) => bytes),
      seeds: [databaseOf(schema, rows)],
    },
    {
      ...target,
      part: 'rows',
      call: reading((bytes) => databaseOf(schema, rowsOf(bytes))),
      seeds: [rows.map((row) => row.join('|')).join('~')],
    },
  ];
}

const logs = ['log.example/a', '0123'].map((origin) => memoryLog(origin, 'fuzz').append(...'abc'));

export const DATABASE_TARGETS = [
  ...targetsOf(
    readLitewitness,
    LITEWITNESS,
    logs.flatMap((log) => [
      ['log', log.origin, log.size, base64(log.hash())],
      ['key', log.origin, log.vkey],
      ['bastion', log.origin, 'bastion.example:443'],
    ]),
  ),
  ...targetsOf(
    readOmniwitness,
    OMNIWITNESS,
    logs.flatMap((log) => [
      ['chkpts', hex(sha256(`o:${log.origin}`)), log.checkpoint()],
      ['logs', hex(sha256(`o:${log.origin}`)), log.origin, log.vkey, 'a contact', 1.5, 0],
    ]),
  ),
];
