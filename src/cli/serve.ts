// `cosigner serve` runs the witness until a signal stops it, and reloads the config on SIGHUP.

import { loadConfig } from '../config/load.ts';
import { parseListenAddress } from '../config/schema.ts';
import { Service } from '../service/service.ts';
import type { Engine } from '../engine/engine.ts';
import type { Mirror } from '../mirror/mirror.ts';
import type { Metrics } from '../server/metrics.ts';
import { openLogger } from '../server/logger.ts';
import { logAlarm } from '../server/request-log.ts';
import { command, config, parsed, value } from './command.ts';
import { collectGarbage, limitHeapGrowth } from './heap.ts';
import { withEngine } from './open.ts';

/** This import must stay outside the argument of `command`, where TypeScript would not rewrite its .ts extension. */
async function openMetrics(): Promise<Metrics> {
  const metrics = await import('../server/metrics.ts');
  return new metrics.Metrics();
}

export default command({
  options: {
    config,
    listen: value("The HOST:PORT to serve on, or a port of 127.0.0.1, in place of the config's"),
  },
  examples: [
    [
      'serve -c /var/lib/cosigner/config.json',
      'Serve until SIGTERM or Ctrl-C, logging JSON to standard error. SIGHUP reloads the config',
    ],
  ],
  async run(options) {
    limitHeapGrowth();

    // A SIGHUP that arrives while the service is starting or stopping must not end the process.
    let reload: (() => void) | undefined;
    const early = { reload: false };
    process.on('SIGHUP', () => (reload ? reload() : (early.reload = true)));

    const loaded = loadConfig(options.config);
    const listen = parsed('--listen', options.listen, parseListenAddress);
    const logger = openLogger(loaded.logLevel);
    const metrics = loaded.adminListen && (await openMetrics());
    const serve = async (engine: Engine, mirror: Mirror | undefined): Promise<void> => {
      const stop = new Promise<string>((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));
      const service = new Service(loaded, engine, logger, metrics, mirror);
      try {
        collectGarbage();
        await service.start(listen);
        reload = () => service.reload();
        if (early.reload) reload();
        logger.info({ signal: await stop }, 'stopping');
      } finally {
        reload = undefined;
        await service.close();
      }
    };
    await withEngine(loaded, serve, {
      onAlarm: (alarm) => {
        logAlarm(logger, alarm);
        metrics?.alarm(alarm);
      },
      onTiming: metrics?.time.bind(metrics),
    });
    logger.info('stopped');
    return 0;
  },
});
