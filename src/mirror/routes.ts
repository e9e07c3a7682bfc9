// A mirror's routes (c2sp.org/tlog-mirror). For sign-subtree and checkpoints, they are the witness's.

import type { Reply, Route, Router } from '../server/handler.ts';
import { byName } from '../server/routes.ts';
import type { Mirror } from './mirror.ts';
import { headersFor } from './storage.ts';
import { UploadBodies } from './upload-bodies.ts';

/** Only a path that matches this reaches the storage, so none leads out of it. */
const TILE = /^\/([0-9a-f]{64}\/tile\/(?:entries|\d)\/(?:x\d{3}\/){0,6}\d{3}(?:\.p\/\d{1,3})?)$/;
const GZIP = { 'accept-encoding': 'gzip' };
const NOT_FOUND: Reply = {
  status: 404,
  body: 'there is no such file\n',
  headers: { 'cache-control': 'no-store' },
};

export function mirrorRoutes(mirror: Mirror, witness: Router, bodies = new UploadBodies()): Router {
  const submission = byName(
    {
      name: 'add-checkpoint',
      method: 'POST',
      run: async (body) => ({ body: '', about: { origin: (await mirror.addCheckpoint(body)).origin } }),
    },
    {
      name: 'add-entries',
      method: 'POST',
      headers: GZIP,
      async stream(request) {
        const result = await bodies.read(request, (upload) => mirror.addEntries(upload));
        if ('signatures' in result) return { body: result.signatures, about: result };
        return {
          status: result.kind === 'accepted' ? 202 : 409,
          // The third line is for a ticket, which we do not use.
          body: `${result.size}\n${result.next}\n\n`,
          headers: { 'content-type': 'text/x.tlog.mirror-info' },
        };
      },
    },
  );
  return (path) => submission(path) ?? tileRoute(mirror, path) ?? witness(path);
}

function tileRoute({ storage }: Mirror, path: string): Route | undefined {
  const file = TILE.exec(path)?.[1];
  if (file === undefined) return undefined;
  return {
    name: 'tile',
    method: 'GET',
    async run() {
      const body = await storage.get(file);
      return body ? { body, headers: headersFor(file) } : NOT_FOUND;
    },
  };
}
