// The routes of c2sp.org/tlog-witness.

import type { Engine } from '../engine/engine.ts';
import type { Route, Router } from './handler.ts';

export function publicRoutes(engine: Engine): Router {
  const addCheckpoint: Route = {
    name: 'add-checkpoint',
    method: 'POST',
    async run(body) {
      const cosigned = await engine.addCheckpoint(body);
      return { body: cosigned.signatures, about: cosigned };
    },
  };
  return (path) => (path === '/add-checkpoint' ? addCheckpoint : undefined);
}
