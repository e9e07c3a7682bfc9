import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { expect } from 'vitest';
import { parseSignedCheckpoint } from '../../src/formats/checkpoint.ts';
import { parseLogKey } from '../../src/formats/vkey.ts';
import { openCheckpoint } from '../../src/trust/open.ts';
import { Verifier } from '../../src/trust/verifier.ts';

/** Throws unless the note carries a valid line from every one of the keys. */
export function verifyAll(note, vkeys) {
  expect(vkeys).not.toHaveLength(0);
  for (const vkey of vkeys) openCheckpoint(parseSignedCheckpoint(note), [new Verifier(parseLogKey(vkey))]);
}

/** A refusal is one line on standard error, and no result. */
export function expectRefusal({ code, stdout, stderr }, exitCode, cause) {
  expect(stderr).toMatch(/^cosigner: .*\n$/);
  expect(stderr).toMatch(cause);
  expect({ code, stdout }).toEqual({ code: exitCode, stdout: '' });
}

/** Resolves once the server has taken the request's headers, to a function that sends the body. */
export async function beginRequest(url) {
  const outgoing = request(`${url}/add-checkpoint`, { method: 'POST', headers: { expect: '100-continue' } });
  await once(outgoing, 'continue');
  return async (body) => {
    const [response] = await once(outgoing.end(body), 'response');
    return { status: response.statusCode, body: await text(response) };
  };
}
