// Defines the config file's schema. `npm run schema` generates config.schema.json from it.

import * as z from 'zod';
import { misconfigured } from '../errors.ts';
import { MAX_LOG_KEYS, MAX_QPD } from '../formats/log-list.ts';
import { SUBTREE_REPLIES } from '../formats/subtree-reply.ts';
import { quote } from '../formats/text.ts';
import type { Address } from '../server/listen.ts';
import { nearest } from './nearest.ts';

/** An object that refuses unknown keys, and suggests the nearest known one. */
function section<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  const suggest = (key: string): string =>
    `unknown key ${quote(key)}. Did you mean "${nearest(key, Object.keys(shape)) ?? ''}"?`;
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === 'unrecognized_keys' ? issue.keys.slice(0, 5).map(suggest).join(' ') : undefined,
  });
}

const path = z.string().regex(/^[^\0]+$/, 'must be a path');

const address = z.string().transform((text, context): Address => {
  const [, bracketed, plain, port] = /^(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host !== undefined && Number(port) <= 65535) return { host, port: Number(port) };
  context.addIssue('must be HOST:PORT, such as "127.0.0.1:7380" or "[::1]:7380"');
  return z.NEVER;
});

/** A port alone is on loopback, so that nothing becomes public by accident. */
const listenAddress = z
  .union([z.int(), z.string()], 'must be a port, or HOST:PORT')
  .transform((value) => (/^\d+$/.test(String(value)) ? `127.0.0.1:${value}` : String(value)))
  .pipe(address);

export function parseListenAddress(text: string): Address {
  const { data, error } = listenAddress.safeParse(text);
  if (!data) throw misconfigured(error.issues[0]?.message ?? '');
  return data;
}

const algorithm = z.enum(['ed25519', 'ml-dsa-44']);

const type = z
  .enum(['cosignature', 'log'])
  .optional()
  .describe('"log" makes an Ed25519 key a plain log key (0x01), for own logs only.');

const timeoutSeconds = z
  .number()
  .positive()
  .max(600)
  .optional()
  .describe('The deadline of one call to the device.');

const key = z.discriminatedUnion(
  'backend',
  [
    section({
      backend: z.literal('pkcs11'),
      algorithm,
      type,
      uri: z.string().describe('An RFC 7512 URI that names the module, the token and the key.'),
      publicKey: z
        .string()
        .regex(/^(?:[0-9a-fA-F]{2})+$/, 'must be the raw public key in hex')
        .optional()
        .describe('The raw public key in hex, for a token that shows none.'),
      mechanism: z
        .union(
          [z.int().min(0).max(0xffffffff), z.string().regex(/^0x[0-9a-fA-F]{1,8}$/)],
          'must be a number, or hex such as "0x80001057"',
        )
        .transform(Number)
        .optional()
        .describe("A vendor's number for the signing mechanism."),
      timeoutSeconds,
    }),
    section({
      backend: z.literal('ssh-agent'),
      algorithm,
      type,
      socket: path.describe("The path of the agent's socket."),
      fingerprint: z
        .string()
        .regex(
          /^(?:SHA256:[A-Za-z0-9+/]{43}|[0-9a-fA-F]{64})$/,
          'must be "SHA256:…", as "ssh-add -l" prints it',
        )
        .describe('As "ssh-add -l" prints it, or the SHA-256 of the raw key in hex.'),
      timeoutSeconds,
    }),
    section({
      backend: z.literal('file'),
      algorithm,
      type,
      path: path.describe('A PKCS#8 PEM, PRIVATE+KEY or unencrypted OpenSSH file.'),
    }),
  ],
  'must be "pkcs11", "ssh-agent" or "file"',
);

const log = section({
  origin: z
    .string()
    .optional()
    .describe("The first line of its checkpoints. By default, its first key's name."),
  keys: z
    .array(z.string())
    .max(MAX_LOG_KEYS)
    .optional()
    .describe("Vkeys, or a Sigsum log's key in hex. Any one may sign."),
  qpd: z.int().min(1).max(MAX_QPD).optional().describe('How many times a day its tree may grow.'),
  disabled: z.boolean().optional().describe('Refuse this log, and keep its state.'),
  own: z.boolean().optional().describe('This cosigner is the log, and signs it only for local callers.'),
});

const anchor = section({
  backend: z
    .enum(['pkcs11', 'file', 'none'])
    .optional()
    .describe('By default the token, if a key is on one.'),
  path: path.optional().describe("The file anchor. It belongs on another volume than the state's."),
  everySeconds: z
    .number()
    .min(0)
    .max(86_400)
    .optional()
    .describe('How often it is written while the state changes. 0 means before every reply.'),
});

export const configSchema = section({
  $schema: z.string().optional(),
  name: z.string().describe('The name in our signature lines, such as witness.example.com/w1.'),
  keys: z
    .array(key)
    .min(1, 'must list at least one key')
    .max(16)
    .describe('Our keys. All of them sign, or none does.'),
  state: path.describe('The path of the SQLite state, or a postgres:// URL.'),
  statePasswordFile: path
    .optional()
    .describe('A file that holds the PostgreSQL password, in place of PGPASSWORD.'),
  ledger: path
    .optional()
    .describe('The second copy that repairs the state: a SQLite path, a postgres:// URL or "none".'),
  ledgerPasswordFile: path.optional().describe("A file that holds the password of the ledger's PostgreSQL."),
  retiredKeys: z
    .array(z.string())
    .max(64)
    .default([])
    .describe('Our earlier vkeys, whose cosignatures still count as ours.'),
  anchor: anchor.default({}).describe('The record outside the state by which a restored state is noticed.'),
  journal: section({
    keep: z
      .int()
      .min(1)
      .optional()
      .describe(
        'How many signatures the journal keeps, beside a tenth as many repeats. By default 1,000,000.',
      ),
  })
    .optional()
    .describe('The history of all that the cosigner does.'),
  listen: listenAddress
    .prefault('127.0.0.1:7380')
    .describe('The address of the public listener. A port alone is on 127.0.0.1.'),
  pathPrefix: z
    .string()
    .regex(/^(?:\/[\w.~-]+)*\/?$/, 'must be a path such as "/witness"')
    .optional()
    .describe('The path below which the routes are served.'),
  publicUrl: z
    .string()
    .optional()
    .describe('Where logs reach this witness, for the policy line on the status page.'),
  statusPage: z
    .enum(['full', 'keys', 'off'])
    .default('full')
    .describe('What the page at / shows. "keys" hides the logs.'),
  adminListen: listenAddress.optional().describe('The address for /metrics, /healthz and /readyz.'),
  bastion: section({
    addresses: z
      .array(address)
      .min(1, 'must list at least one bastion')
      .max(32)
      .describe('All are connected to at once.'),
    key: path.describe('An Ed25519 key file for the bastions alone. "cosigner init" makes it.'),
    ca: path.optional().describe("PEM certificates to trust for the bastions, in place of Node's."),
  })
    .optional()
    .describe('Serve the public routes through bastions too.'),
  subtreeReply: z
    .enum(SUBTREE_REPLIES)
    .optional()
    .describe(
      'What a sign-subtree request with one signature line gets. Current clients need "bare". By default, "lines".',
    ),
  mirror: section({
    storage: path.describe('A folder, or s3://BUCKET/PREFIX.'),
    issuers: z
      .string()
      .regex(/^[^\0]+\.json(?:\?.*)?$/, 'must end in .json')
      .optional()
      .describe("The URL or path of a root program's cosigners.json, whose CAs' logs are added."),
  })
    .optional()
    .describe("Be a mirror, which stores and serves each log's entries before it signs."),
  signSocket: path.optional().describe('The Unix socket on which own logs are signed.'),
  libsodium: z
    .boolean()
    .optional()
    .describe('Use the faster Ed25519 of the package sodium-native, which you must install.'),
  logLevel: z
    .enum(['debug', 'info', 'warn', 'error'])
    .default('info')
    .describe('The least level that is logged.'),
  logs: z.array(log).default([]).describe('The logs to sign for.'),
  logLists: z
    .array(path)
    .max(32)
    .default([])
    .describe('URLs or paths of logs/v0 lists, whose logs are added.'),
  logListsEverySeconds: z.number().min(1).max(604_800).default(900).describe('How often the lists are read.'),
});

export type Settings = z.output<typeof configSchema>;
export type KeySettings = Settings['keys'][number];
