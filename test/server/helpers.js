import { onTestFinished } from 'vitest';
import { routeHandler } from '../../src/server/handler.ts';
import { listen } from '../../src/server/listen.ts';
import { publicRoutes } from '../../src/server/routes.ts';

/** Serves an engine's public routes until the test ends, and gives their URL. */
export async function publicUrl(engine, options) {
  const handler = routeHandler(publicRoutes(engine), options);
  const { url, close } = await listen(handler, { host: '127.0.0.1', port: 0 });
  onTestFinished(close);
  return url;
}
