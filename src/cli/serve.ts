import { destination, pino, stdTimeFunctions } from 'pino';
import { loadConfig, pathIn } from '../config/load.ts';
import type { Engine } from '../engine/engine.ts';
import { encodeVkey } from '../formats/vkey.ts';
import { type Outcome, routeHandler } from '../server/handler.ts';
import { listen, type Listener } from '../server/listen.ts';
import { logAlarm, logOutcome } from '../server/request-log.ts';
import { localRoutes, publicRoutes } from '../server/routes.ts';
import { command, config } from './command.ts';
import { withEngine } from './engine.ts';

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
    const onOutcome = (outcome: Outcome): void => logOutcome(logger, outcome);
    const serve = async (engine: Engine): Promise<void> => {
      const stop = new Promise<string>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
      const { pathPrefix = '', signSocket } = loaded;
      const listeners: Listener[] = [];
      try {
        if (signSocket !== undefined) {
          listeners.push(
            await listen(routeHandler(localRoutes(engine), { onOutcome }), {
              socket: pathIn(loaded, signSocket),
            }),
          );
        }
        const listener = await listen(
          routeHandler(publicRoutes(engine), { pathPrefix, onOutcome }),
          loaded.listen,
        );
        listeners.push(listener);
        const url = listener.url + pathPrefix.replace(/\/$/, '');
        logger.info({ url, signSocket, name: engine.name, vkeys: engine.keys.map(encodeVkey) }, 'listening');
        logger.info({ signal: await stop }, 'stopping');
      } finally {
        await Promise.all(listeners.map((listener) => listener.close()));
      }
    };
    await withEngine(loaded, serve, (alarm) => logAlarm(logger, alarm));
    logger.info('stopped');
    return 0;
  },
});
