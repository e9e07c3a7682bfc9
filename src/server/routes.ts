// Defines the public routes of c2sp.org/tlog-witness, and the local routes on which own logs are signed.

import type { Signed } from '../engine/cosigned.ts';
import type { Engine } from '../engine/engine.ts';
import type { Caller } from '../engine/logs.ts';
import { CosignerError } from '../errors.ts';
import type { SubtreeReply } from '../formats/subtree-reply.ts';
import type { Route, Router } from './handler.ts';

export function publicRoutes(engine: Engine, subtreeReply?: SubtreeReply): Router {
  const posts = byName(
    checkpointRoute('add-checkpoint', (body) => engine.addCheckpoint(body)),
    subtreeRoute(engine, 'public', subtreeReply),
  );
  return (path) => posts(path) ?? monitorRoute(engine, path);
}

/** Anyone who can reach these routes can sign as the log, so they must never be public. */
export function localRoutes(engine: Engine, subtreeReply?: SubtreeReply): Router {
  return byName(
    checkpointRoute('sign-checkpoint', (body) => engine.signCheckpoint(body)),
    subtreeRoute(engine, 'local', subtreeReply),
  );
}

export function byName(...routes: Route[]): Router {
  const paths = new Map(routes.map((route) => [`/${route.name}`, route]));
  return (path) => paths.get(path);
}

function checkpointRoute(name: string, sign: (body: Uint8Array) => Promise<Signed>): Route {
  return {
    name,
    method: 'POST',
    async run(body) {
      const cosigned = await sign(body);
      return { body: cosigned.signatures, about: cosigned };
    },
  };
}

function subtreeRoute(engine: Engine, caller: Caller, form?: SubtreeReply): Route {
  return {
    name: 'sign-subtree',
    method: 'POST',
    async run(body) {
      const { origin, signatures } = await engine.signSubtree(body, caller, form);
      return { body: signatures, about: { origin } };
    },
  };
}

function monitorRoute(engine: Engine, path: string): Route | undefined {
  const hash = /^\/([0-9a-f]{64})\/checkpoint$/.exec(path)?.[1];
  if (hash === undefined) return undefined;
  return {
    name: 'checkpoint',
    method: 'GET',
    async run() {
      const note = await engine.latest(hash, 'public');
      if (note === undefined)
        throw new CosignerError('unknown-log', 'no cosigned checkpoint is kept for this log');
      return { body: note, headers: { 'cache-control': 'no-cache' } };
    },
  };
}
