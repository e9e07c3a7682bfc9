// Runs a witness: it starts, reloads and stops the listeners, bastion connections and log lists around one engine.

import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { Logger } from 'pino';
import { PROBE } from '../../signers/signer.ts';
import type { Engine } from '../engine/engine.ts';
import { explain } from '../errors.ts';
import { printable } from '../formats/text.ts';
import { encodeVkey } from '../formats/vkey.ts';
import type { Mirror } from '../mirror/mirror.ts';
import { adminRoutes } from '../server/admin.ts';
import { type Handler, type Outcome, routeHandler } from '../server/handler.ts';
import { authority, listen } from '../server/listen.ts';
import type { Metrics, ServiceStatus } from '../server/metrics.ts';
import { cachedOverview } from '../server/overview.ts';
import { logOutcome } from '../server/request-log.ts';
import { localRoutes, publicRoutes } from '../server/routes.ts';
import { statusRoutes } from '../server/status.ts';
import { bastionCa, bastionKey } from './bastion.ts';
import { describePlace, ledgerPlace, sharesStorage } from './ledger-place.ts';
import { ledgerOf } from '../state/identity.ts';
import { ListFollower } from './lists.ts';
import { type Config, loadConfig, pathIn } from '../config/load.ts';
import { configWarnings, type Warning } from '../config/warnings.ts';

const RELOADED = ['logs', 'logLists', 'logListsEverySeconds', 'logLevel', 'statusPage', 'publicUrl'] as const;

/** A slow list delays the start by no more than this. */
const LISTS_WAIT_MS = 2000;

export class Service {
  readonly #engine: Engine;
  readonly #logger: Logger;
  readonly #metrics: Metrics | undefined;
  readonly #mirror: Mirror | undefined;
  readonly #lists: ListFollower;
  readonly #bastions = new Map<string, boolean>();
  readonly #open: { close(): Promise<void> }[];
  #config: Config;

  constructor(config: Config, engine: Engine, logger: Logger, metrics: Metrics | undefined, mirror?: Mirror) {
    this.#config = config;
    this.#engine = engine;
    this.#logger = logger;
    this.#metrics = metrics;
    this.#mirror = mirror;
    this.#lists = new ListFollower(engine, logger);
    this.#open = [this.#lists];
  }

  /** Call `close` even if this fails. */
  async start(address = this.#config.listen): Promise<void> {
    const engine = this.#engine;
    const { pathPrefix = '', signSocket, adminListen, subtreeReply } = this.#config;
    const onOutcome = (outcome: Outcome): void => {
      logOutcome(this.#logger, outcome);
      this.#metrics?.count(outcome);
    };
    const overview = cachedOverview(engine.state, engine.logs);
    const witness = publicRoutes(engine, subtreeReply);
    const mirror =
      this.#mirror &&
      (await (await import('./mirror.ts')).serveMirror(this.#mirror, witness, overview, this.#metrics));
    const protocol = mirror?.routes ?? witness;
    const status = statusRoutes(engine, overview, () => this.#config);
    const handler = routeHandler(
      (path) => protocol(path) ?? status(path),
      { pathPrefix, onOutcome },
      mirror?.admit,
    );
    const { identity } = (await engine.state.read()).header;
    const place = ledgerOf(identity) && ledgerPlace(this.#config, identity);
    const ledger =
      place === undefined
        ? undefined
        : { place: describePlace(place), sharesStorage: sharesStorage(this.#config, place) };
    const serviceStatus = (): ServiceStatus => ({
      lists: this.#lists.ages(),
      bastions: this.#bastions,
      ledger,
    });

    await this.#warmUp();
    await Promise.race([this.#lists.follow(this.#config), sleep(LISTS_WAIT_MS, undefined, { ref: false })]);
    if (signSocket !== undefined)
      await this.#listen(routeHandler(localRoutes(engine, subtreeReply), { onOutcome }), {
        socket: pathIn(this.#config, signSocket),
      });
    const adminUrl =
      adminListen &&
      this.#metrics &&
      (await this.#listen(
        routeHandler(adminRoutes(engine, overview, this.#metrics, serviceStatus, mirror?.probe)),
        adminListen,
      ));
    const prefix = pathPrefix.replace(/\/$/, '');
    const url = (await this.#listen(handler, address, mirror?.requestMs)) + prefix;
    await this.#dialBastions(handler, prefix);
    this.#warn(this.#config);
    this.#logger.info(
      { url, adminUrl, signSocket, name: engine.name, vkeys: engine.keys.map(encodeVkey) },
      'listening',
    );
  }

  /** Reads the config again. A bad one changes nothing. */
  reload(): void {
    const old = this.#config;
    try {
      const next = loadConfig(old.file);
      this.#engine.logs.configure(next.logs);
      this.#config = { ...old, ...Object.fromEntries(RELOADED.map((key) => [key, next[key]])) };
      this.#logger.level = next.logLevel;
      this.#warn(next, 'origin');
      const keys = Object.keys({ ...old, ...next }) as (keyof Config)[];
      const waiting = keys.filter((key) => !isDeepStrictEqual(this.#config[key], next[key]));
      if (waiting.length > 0) this.#logger.warn({ keys: waiting }, 'some changes need a restart');
      this.#logger.info({ logs: next.logs.length }, 'config reloaded');
    } catch (error) {
      this.#logger.error({ reason: printable(explain(error)) }, 'config not reloaded');
    }
    void this.#lists.follow(this.#config);
  }

  async close(): Promise<void> {
    await Promise.all(this.#open.map((resource) => resource.close()));
  }

  /** A first ML-DSA signature in software has to start its thread, which no log should wait for. */
  async #warmUp(): Promise<void> {
    const signers = this.#engine.keys
      .map(({ signer }) => signer)
      .filter(({ algorithm }) => algorithm === 'ml-dsa-44');
    await Promise.allSettled(signers.map((signer) => signer.sign(PROBE)));
  }

  #warn(config: Config, only?: Warning['check']): void {
    for (const { check, text } of configWarnings(config))
      if (check === (only ?? check)) this.#logger.warn({ check, reason: printable(text) }, 'config warning');
  }

  async #listen(...args: Parameters<typeof listen>): Promise<string> {
    const listener = await listen(...args);
    this.#open.push(listener);
    return listener.url;
  }

  async #dialBastions(handler: Handler, prefix: string): Promise<void> {
    const { bastion } = this.#config;
    const own = await bastionKey(this.#config, this.#engine.keys);
    if (!bastion || !own) return;
    const { serveBastion } = await import('../server/bastion.ts');
    const ca = bastionCa(this.#config);
    for (const address of bastion.addresses) {
      const name = authority(address);
      const fields = { bastion: name, url: `https://${name}/${own.hash}${prefix}` };
      const onChange = (trouble?: string): void => {
        this.#bastions.set(name, trouble === undefined);
        if (trouble === undefined) this.#logger.info(fields, 'bastion connected');
        else this.#logger.warn({ ...fields, reason: printable(trouble) }, 'bastion not connected');
      };
      this.#bastions.set(name, false);
      this.#open.push(serveBastion(handler, { address, key: own.key, ca, onChange }));
    }
  }
}
