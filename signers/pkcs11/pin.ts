// This file reads a token's PIN from a file or the environment, and checks it before the token sees it.

import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { resolve } from 'node:path';
import { resolvePath } from '../paths.ts';
import { buffer } from 'node:stream/consumers';
import { normalizeSaved } from '../saved-text.ts';
import { SignerError } from '../signer.ts';
import type { PinSource } from './uri.ts';

const MAX_BYTES = 1024;

/**
 * Reads the PIN from the URI's source, or else from COSIGNER_PIN_FILE or COSIGNER_PIN. It returns undefined
 * if none is set.
 */
export async function readPin(source: PinSource | undefined, baseDir: string): Promise<string | undefined> {
  if (source && 'file' in source) return readPinFile(resolvePath(baseDir, source.file));
  if (source) return checkedPin(process.env[source.env] ?? '', `$${source.env}`);
  const { COSIGNER_PIN_FILE: file, COSIGNER_PIN: pin } = process.env;
  if (file) return readPinFile(resolve(file));
  return pin ? checkedPin(pin, '$COSIGNER_PIN') : undefined;
}

/** Refuses what cannot be a PIN, so that it costs none of the token's tries. */
export function checkedPin(pin: string, where: string): string {
  if (pin === '') throw new SignerError('config', `${where} holds no PIN`);
  if (/[\0\r\n]/.test(pin) || Buffer.byteLength(pin) > MAX_BYTES) {
    throw new SignerError(
      'config',
      `${where} must hold only the PIN: one line of at most ${MAX_BYTES} bytes`,
    );
  }
  return pin;
}

/** This process's environment without the variables that may hold the PIN. */
export function environmentWithoutPin(source: PinSource | undefined): NodeJS.ProcessEnv {
  const secret = ['COSIGNER_PIN', source && 'env' in source && source.env];
  return Object.fromEntries(Object.entries(process.env).filter(([name]) => !secret.includes(name)));
}

async function readPinFile(path: string): Promise<string> {
  const saved = await buffer(createReadStream(path, { end: 4 * MAX_BYTES })).catch((error: unknown) => {
    const { code = 'unreadable' } = error as NodeJS.ErrnoException;
    throw new SignerError('config', `cannot read the PIN file ${path} (${code})`);
  });
  const bytes = normalizeSaved(saved);
  const where = `the PIN file ${path}`;
  if (saved.length > 4 * MAX_BYTES) throw new SignerError('config', `${where} is too large for a PIN`);
  // Decoding it anyway would give a wrong PIN, and cost one of the token's tries.
  if (!isUtf8(bytes)) throw new SignerError('config', `${where} is not valid UTF-8; save it as UTF-8`);
  return checkedPin(bytes.toString().replace(/(?<!\n)\n+$/, ''), where);
}
