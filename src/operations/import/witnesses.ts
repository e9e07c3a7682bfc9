// Reads the state formats of litewitness, omniwitness and sigsum-witness.

import { createHash } from 'node:crypto';
import type { ForeignLog } from './import.ts';
import { malformed, misconfigured, within } from '../../errors.ts';
import { readFileUpTo } from '../../files.ts';
import {
  parseCheckpointText,
  parseSignedCheckpoint,
  type SignedCheckpoint,
  withSignatures,
} from '../../formats/checkpoint.ts';
import { parseDecimal, parseHash } from '../../formats/encoding.ts';
import { KeyValues } from '../../formats/key-values.ts';
import { MAX_QPD } from '../../formats/log-list.ts';
import { parseSignatureLines } from '../../formats/note.ts';
import { readTreeHead } from '../../formats/sigsum.ts';
import { MAX_INPUT_BYTES, quote, signedText } from '../../formats/text.ts';
import { encodeVkey, fingerprint, KeyType, sigsumLogKey, type Vkey } from '../../formats/vkey.ts';
import { EMPTY_TREE } from '../../merkle/tree.ts';
import { sigsumCheckpoint } from '../../trust/sigsum.ts';
import { Verifier } from '../../trust/verifier.ts';
import { readDatabase } from './database.ts';

export interface Foreign {
  readonly logs: readonly ForeignLog[];
  readonly keepsNotes: boolean;
  /** The addresses of the bastions that it used. */
  readonly bastions?: readonly string[];
  readonly warning?: string | undefined;
}

export function readLitewitness(path: string): Foreign {
  return readDatabase(path, 'litewitness', (tables) => {
    const keys = new Map<unknown, string[]>();
    for (const { origin, key } of tables.rows<{ origin: unknown; key: unknown }>(
      'SELECT DISTINCT origin, key FROM key',
    )) {
      const ofOrigin = keys.get(origin) ?? [];
      ofOrigin.push(String(key));
      keys.set(origin, ofOrigin);
    }
    const rows = tables.rows<Record<string, unknown>>(
      'SELECT origin, tree_size, tree_hash FROM log ORDER BY origin',
    );
    const logs = rows.map((row) => {
      const origin = String(row.origin);
      return within(quote(origin), () => {
        const size = parseDecimal(String(row.tree_size), 'the size');
        const tree = size === 0n ? EMPTY_TREE : { size, root: parseHash(String(row.tree_hash), 'the root') };
        return { origin, keys: keys.get(row.origin) ?? [], tree };
      });
    });
    const bastions = tables.has('bastion')
      ? tables.rows<{ bastion: unknown }>('SELECT DISTINCT bastion FROM bastion')
      : [];
    return { logs, keepsNotes: false, bastions: bastions.map(({ bastion }) => String(bastion)) };
  });
}

export function readOmniwitness(path: string): Foreign {
  return readDatabase(path, 'omniwitness', (tables) => {
    const logs = new Map<string, ForeignLog>();
    const rows = tables.has('logs') ? tables.rows<Record<string, unknown>>('SELECT * FROM logs') : [];
    const entries = new Map(rows.map((row) => [String(row.logID), row]));
    // SQLite turns an origin such as 0123 into a number, so a note's first line is the better source.
    const add = (origin: string, checkpoint?: SignedCheckpoint): void => {
      const id = createHash('sha256').update(`o:${origin}`).digest('hex');
      const row = entries.get(id);
      entries.delete(id);
      const qpd = Math.min(Math.ceil(Number(row?.qpd)), MAX_QPD);
      if (logs.has(origin)) throw malformed(`${quote(origin)} is in it twice`);
      const keys = row && [String(row.vkey)];
      logs.set(origin, {
        origin,
        checkpoint,
        keys,
        qpd: qpd >= 1 ? qpd : undefined,
        disabled: isSet(row?.disabled),
      });
    };
    for (const { logID, chkpt } of tables.rows<Record<string, unknown>>('SELECT logID, chkpt FROM chkpts')) {
      const checkpoint = within(`the log ${quote(String(logID))}`, () => parseStoredNote(String(chkpt)));
      add(checkpoint.origin, checkpoint);
    }
    for (const row of [...entries.values()]) add(String(row.origin));
    return { logs: [...logs.values()], keepsNotes: true };
  });
}

/**
 * A submitter may have attached signature lines that are too many or too odd for our parser, so each is parsed alone.
 */
function parseStoredNote(note: string): SignedCheckpoint {
  const start = note.lastIndexOf('\n\n') + 2;
  const lines = note.slice(start).split(/(?<=\n)/);
  const signatures = lines.flatMap((line) => {
    try {
      return parseSignatureLines(signedText(line, 'the line'));
    } catch {
      return [];
    }
  });
  // This note cannot be read, and the usual parser says why.
  if (start < 2 || signatures.length === 0) return parseSignedCheckpoint(note);
  const text = signedText(note.slice(0, start - 1), 'the checkpoint');
  return withSignatures(parseCheckpointText(text), signatures);
}

function isSet(flag: unknown): boolean {
  return /^(?:1|true)$/i.test(String(flag));
}

/** The file does not say whose tree it is, so each of `logKeys` is tried. */
export function readSigsumWitness(path: string, logKeys: readonly Vkey[], ours: readonly Vkey[]): Foreign {
  const reader = new KeyValues(signedText(readFileUpTo(path, MAX_INPUT_BYTES), 'the state'));
  const head = readTreeHead(reader);
  reader.end();
  for (const { publicKey } of logKeys.filter(({ type }) => type === KeyType.ed25519)) {
    const key = new Verifier(sigsumLogKey(publicKey));
    const checkpoint = sigsumCheckpoint(head, fingerprint(publicKey), [key], ours);
    if (key.verifyCheckpoint(checkpoint, head.signature) !== undefined)
      return { logs: [{ origin: key.name, keys: [encodeVkey(key)], checkpoint }], keepsNotes: true };
  }
  throw misconfigured("no known log has signed its tree. Give the log's public key with --log");
}
