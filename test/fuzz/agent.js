// Fuzz targets for an ssh-agent's two replies. They come through a socket, so their framing is damaged too.

import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { publicKeyBlob, SSH_ED25519, sshString, sshUint32 } from '#dist/signers/openssh.js';
import { openAgentSigner } from '#dist/signers/ssh-agent/signer.js';
import { memorySigner } from '#dist/src/testing.js';
import { sha256 } from '../support/logs.js';

const [LIST, KEYS, SIGN, SIGNATURE] = [11, 12, 13, 14];
const MESSAGE = Buffer.from('a message');
const key = memorySigner('ed25519', 'fuzz');

const reply = (type, ...fields) => sshString(Buffer.concat([Buffer.of(type), ...fields]));
const keysReply = (...keys) =>
  reply(KEYS, sshUint32(keys.length), ...keys.flatMap((raw) => [publicKeyBlob(raw), 'a key'].map(sshString)));
const signatureReply = (signature) =>
  reply(SIGNATURE, sshString(Buffer.concat([SSH_ED25519, signature].map(sshString))));
const signature = await key.sign(MESSAGE);

/** Opens a signer on an agent that answers requests of one type with `bytes`, and then hangs up. */
async function withAgent(type, bytes, use) {
  const folder = mkdtempSync(join(tmpdir(), 'cosigner-'));
  const socket = join(folder, 'agent.sock');
  const server = createServer((client) => {
    client.on('error', () => {});
    client.on('data', (request) =>
      request[4] === type ? client.end(bytes) : client.write(keysReply(key.publicKey)),
    );
  });
  let signer;
  try {
    await once(server.listen(socket), 'listening');
    signer = await openAgentSigner({ socket, fingerprint: sha256(key.publicKey).toString('hex') });
    return await use(signer);
  } finally {
    await signer?.close();
    await once(server.close(), 'close');
    rmSync(folder, { recursive: true });
  }
}

const agent = { parser: openAgentSigner, binary: true, share: 0.2 };

export const AGENT_TARGETS = [
  {
    ...agent,
    part: 'keys',
    call: (bytes) => withAgent(LIST, bytes, (signer) => signer.publicKey),
    seeds: [keysReply(key.publicKey), keysReply(sha256('a'), key.publicKey, sha256('b'))],
    encode: (publicKey) => keysReply(publicKey),
    check: (publicKey) => assert.deepEqual([...publicKey], [...key.publicKey]),
  },
  {
    ...agent,
    part: 'signature',
    share: 0.4,
    call: (bytes) => withAgent(SIGN, bytes, (signer) => signer.sign(MESSAGE)),
    seeds: [signatureReply(signature)],
    encode: signatureReply,
    check: (given) => assert.deepEqual([...given], [...signature]),
  },
];
