// This signer uses an Ed25519 or ML-DSA-44 key behind an ssh-agent, such as a YubiHSM's or a TKey's.

import { createHash } from 'node:crypto';
import { PUBLIC_KEY_BYTES, SIGNATURE_BYTES, verifierFor } from '../algorithms.ts';
import { publicKeyBlob, SSH_KEY_TYPES, SshReader, sshString, sshUint32 } from '../openssh.ts';
import { type Algorithm, type Signer, SignerError } from '../signer.ts';
import { AgentConnection, HungUp, MAX_WINDOW } from './connection.ts';

const MESSAGE = { list: 11, keys: 12, sign: 13, signature: 14 };

export interface AgentOptions {
  readonly socket: string;
  /** Ed25519 by default. */
  readonly algorithm?: Algorithm;
  /** The key's fingerprint as `ssh-add -l` prints it, or the SHA-256 of the raw key in hex. */
  readonly fingerprint: string;
  /** How long one request may take; 5,000 by default. */
  readonly timeoutMs?: number | undefined;
}

/**
 * Opens a signer that reconnects after any error and verifies each signature. It fails with a `SignerError`.
 */
export async function openAgentSigner({
  socket,
  algorithm = 'ed25519',
  fingerprint,
  timeoutMs = 5000,
}: AgentOptions): Promise<Signer> {
  let connection = new AgentConnection(socket, timeoutMs);
  let trial: AgentConnection | undefined;
  let closed = false;

  function dial(): AgentConnection {
    if (closed) throw new SignerError('unavailable', 'the signer is closed');
    if (connection.ended) {
      trial?.end('is no longer used');
      [connection, trial] = [new AgentConnection(socket, timeoutMs), undefined];
    }
    if (connection.busy) trial ??= tryTwoAtOnce(connection);
    return connection;
  }

  /** Not every agent answers two requests that come together, so that is first tried on a connection of its own. */
  function tryTwoAtOnce(main: AgentConnection): AgentConnection {
    const other = new AgentConnection(socket, timeoutMs, 2);
    void Promise.all([1, 2].map(() => other.call(Buffer.of(MESSAGE.list))))
      .then(
        () => (main.window = MAX_WINDOW),
        () => undefined,
      )
      .finally(() => other.end('has been tried'));
    return other;
  }

  async function ask(request: Buffer, wanted: number, refusal: string): Promise<SshReader> {
    const reply = await dial()
      .call(request)
      .catch((error: unknown) => {
        if (error instanceof HungUp) return dial().call(request);
        throw error;
      });
    if (reply[0] !== wanted) throw new SignerError('unavailable', `the ssh-agent at ${socket} ${refusal}`);
    return new SshReader(reply.subarray(1), () => connection.end('sent a reply that is cut short'));
  }

  const publicKey = await ask(Buffer.of(MESSAGE.list), MESSAGE.keys, 'will not list its keys')
    .then((reply) => pickKey(reply, algorithm, fingerprint, socket))
    .catch((error: unknown) => {
      connection.end('is not used');
      throw error;
    });
  const verify = verifierFor(algorithm, publicKey);
  const prefix = Buffer.concat([Buffer.of(MESSAGE.sign), sshString(publicKeyBlob(publicKey, algorithm))]);
  return {
    algorithm,
    publicKey,
    async sign(message) {
      const request = Buffer.concat([prefix, sshString(message), sshUint32(0)]);
      const reply = await ask(
        request,
        MESSAGE.signature,
        'refused to sign. Is the key loaded, and the agent unlocked?',
      );
      // The algorithm's name comes before the signature. It is skipped, because verifying the signature is
      // the check that matters.
      const signature = reply.string().subarray(-SIGNATURE_BYTES[algorithm]);
      if (!verify(message, signature)) throw connection.end('made a signature that does not verify');
      return Uint8Array.from(signature);
    },
    close() {
      closed = true;
      for (const each of [connection, trial]) each?.end('is no longer used');
      return Promise.resolve();
    },
  };
}

function pickKey(reply: SshReader, algorithm: Algorithm, fingerprint: string, socket: string): Uint8Array {
  const sha256 = (bytes: Uint8Array): Buffer => createHash('sha256').update(bytes).digest();
  const found: string[] = [];
  for (let count = reply.uint32(); count > 0; count--) {
    const blob = reply.string();
    reply.string();
    const key = blob.subarray(-PUBLIC_KEY_BYTES[algorithm]);
    const print = `SHA256:${sha256(blob).toString('base64').replace(/=$/, '')}`;
    const matches = print === fingerprint || sha256(key).toString('hex') === fingerprint.toLowerCase();
    if (matches && key.length === PUBLIC_KEY_BYTES[algorithm] && publicKeyBlob(key, algorithm).equals(blob))
      return Uint8Array.from(key);
    if (matches)
      throw new SignerError(
        'config',
        `the key ${print} is not a plain ${SSH_KEY_TYPES[algorithm]} key, and cannot cosign as ${algorithm}`,
      );
    found.push(print);
  }
  const listed = found.slice(0, 10).join(', ') + (found.length > 10 ? ' and more' : '');
  throw new SignerError(
    'config',
    `the ssh-agent at ${socket} has no key ${fingerprint}; found ${listed || 'none: load it with ssh-add, or unlock the agent'}`,
  );
}
