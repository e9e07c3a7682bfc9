import { destination, pino, stdTimeFunctions } from 'pino';
import { loadConfig } from '../config/load.ts';
import { openEngine } from '../config/open.ts';
import { encodeVkey } from '../formats/vkey.ts';
import { routeHandler } from '../server/handler.ts';
import { listen } from '../server/listen.ts';
import { logOutcome } from '../server/request-log.ts';
import { publicRoutes } from '../server/routes.ts';
import { command, config } from './command.ts';
import { prompt } from './prompt.ts';

export default command({
  options: { config },
  examples: [
    ['serve -c /etc/cosigner/config.json', 'Serve until SIGTERM or Ctrl-C, logging JSON to standard error'],
  ],
  async run(options) {
    const loaded = loadConfig(options.config);
    const logger = pino(
      {
        level: loaded.logLevel,
        base: undefined,
        timestamp: stdTimeFunctions.isoTime,
        formatters: { level: (level) => ({ level }) },
      },
      destination(2),
    );
    const engine = await openEngine(loaded, { prompt });
    try {
      const stop = new Promise<string>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
      const handler = routeHandler(publicRoutes(engine), {
        pathPrefix: loaded.pathPrefix,
        onOutcome: (outcome) => logOutcome(logger, outcome),
      });
      const listener = await listen(handler, loaded.listen);
      const url = listener.url + (loaded.pathPrefix ?? '').replace(/\/$/, '');
      logger.info({ url, name: engine.name, vkeys: engine.keys.map(encodeVkey) }, 'listening');
      logger.info({ signal: await stop }, 'stopping');
      await listener.close();
    } finally {
      await engine.close();
    }
    logger.info('stopped');
    return 0;
  },
});
