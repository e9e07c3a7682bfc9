// Manages the pool of PostgreSQL connections, and puts a deadline on every use of one.

import { Socket } from 'node:net';
import type { Pool, PoolClient, PoolConfig, QueryResultRow } from 'pg';

/** The deadline covers getting a connection and everything that is then done on it. */
const DEADLINE_MS = 5000;
/**
 * After a timeout, every call fails at once for this long. Queued requests would otherwise each wait for a full
 * deadline.
 */
const PAUSE_MS = 500;
const MAX_CONNECTIONS = 4;
/** Work that has no bound, such as copying a whole state, has a deadline for each statement instead. */
const LONG_STATEMENT_MS = 60_000;

export interface Query {
  <Row extends QueryResultRow>(text: string, values?: unknown[]): Promise<Row[]>;
  /** Gives each row as an array. */
  cells(text: string, values?: unknown[]): Promise<unknown[][]>;
}

// The server's defaults must not decide whether a commit is durable, whether we hear that it is not, or whether
// the lock shows what came before it. The time limit frees the lock of a frozen instance before the others give up.
const BEGIN = `
  BEGIN ISOLATION LEVEL READ COMMITTED;
  SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') <> 'remote_apply';
  SET LOCAL client_min_messages = warning;
  SET LOCAL idle_in_transaction_session_timeout = 3000`;

const BEGIN_SNAPSHOT = `
  BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
  SET LOCAL idle_in_transaction_session_timeout = 0`;

// The server does not notice that we have hung up while it waits for a lock, so it must give up by itself. And no
// time limit applies within a half-sent statement, where only TCP can tell it that our machine has gone.
const SESSION = `
  SET statement_timeout = ${DEADLINE_MS};
  SET tcp_keepalives_idle = 5; SET tcp_keepalives_interval = 1; SET tcp_keepalives_count = 5;
  SET tcp_user_timeout = 10000`;

const timeoutError = (): Error => new Error(`the database did not answer within ${DEADLINE_MS / 1000} s`);

export class Connections {
  onConnect: (() => void) | undefined;
  readonly #pool: Pool;
  readonly #sockets = new Set<Socket>();
  readonly #checked = new WeakSet<PoolClient>();
  #pausedUntil = 0;

  constructor(driver: typeof Pool, options: PoolConfig) {
    const { connectionTimeoutMillis: limit = 0 } = options;
    this.#pool = new driver({
      ...options,
      fallback_application_name: 'tlog-cosigner',
      max: MAX_CONNECTIONS,
      idleTimeoutMillis: 0,
      allowExitOnIdle: true,
      connectionTimeoutMillis: limit > 0 ? Math.min(limit, DEADLINE_MS) : DEADLINE_MS,
      keepAlive: true,
      keepAliveInitialDelayMillis: 30_000,
      stream: () => {
        const socket = new Socket();
        this.#sockets.add(socket.on('close', () => this.#sockets.delete(socket)));
        return socket;
      },
    });
    // Whoever is using a connection hears of its failure through the query, and the pool drops an idle one.
    this.#pool.on('error', () => undefined).on('connect', (client) => client.on('error', () => undefined));
  }

  /** After a rejection, the transaction may or may not have been committed. */
  transaction<T>(action: (query: Query) => Promise<T>, isLong = false): Promise<T> {
    const run = async (query: Query, client: PoolClient): Promise<T> => {
      await query(isLong ? `${BEGIN}; SET LOCAL statement_timeout = ${LONG_STATEMENT_MS}` : BEGIN);
      const result = await action(query);
      // A commit whose wait for a standby was cancelled reports success, and only a warning shows that it is in doubt.
      const warnings: string[] = [];
      client.on('notice', ({ code, message = '' }) => code === '01000' && warnings.push(message));
      await query('COMMIT').finally(() => client.removeAllListeners('notice'));
      if (warnings.length > 0) throw new Error(`the commit is in doubt: ${warnings.join('; ')}`);
      return result;
    };
    return this.use(run, isLong ? LONG_STATEMENT_MS : undefined);
  }

  /** Reads as of one moment, for as long as `action` takes. It holds no lock that a writer waits for. */
  snapshot<T>(action: (query: Query) => Promise<T>): Promise<T> {
    return this.use(async (query) => {
      await query(BEGIN_SNAPSHOT);
      const result = await action(query);
      await query('COMMIT');
      return result;
    }, DEADLINE_MS);
  }

  /** With `statementMs`, the deadline is that of each statement, and not of the whole action. */
  async use<T>(action: (query: Query, client: PoolClient) => Promise<T>, statementMs?: number): Promise<T> {
    if (performance.now() < this.#pausedUntil) throw timeoutError();
    const deadline = { passed: false };
    let client: PoolClient | undefined;
    const expire = (): void => {
      deadline.passed = true;
      this.#pausedUntil = performance.now() + PAUSE_MS;
      // The other connections are most likely as dead, and each would cost another deadline.
      if (client) this.#hangUp();
    };
    let timer = setTimeout(expire, DEADLINE_MS);
    function timed<Result>(statement: Promise<Result>): Promise<Result> {
      if (statementMs === undefined) return statement;
      clearTimeout(timer);
      timer = setTimeout(expire, statementMs);
      return statement.finally(() => clearTimeout(timer));
    }
    try {
      const connected = (client = await this.#pool.connect());
      if (deadline.passed) throw timeoutError();
      const query: Query = Object.assign(
        async <Row extends QueryResultRow>(text: string, values?: unknown[]) =>
          (await timed(connected.query<Row>(text, values))).rows,
        {
          cells: async (text: string, values: unknown[] = []) =>
            (await timed(connected.query<unknown[]>({ text, values, rowMode: 'array' }))).rows,
        },
      );
      if (!this.#checked.has(connected)) {
        await checkServer(query);
        await query(SESSION);
        this.#checked.add(connected);
        this.onConnect?.();
      }
      const result = await action(query, connected);
      connected.release();
      return result;
    } catch (error) {
      client?.release(true);
      if (deadline.passed || performance.now() < this.#pausedUntil) throw timeoutError();
      // With several addresses for one host, the causes are in a list and the message is empty.
      throw error instanceof AggregateError ? error.errors[0] : error;
    } finally {
      clearTimeout(timer);
    }
  }

  async close(): Promise<void> {
    const closeTimeout = setTimeout(() => this.#hangUp(), 1000);
    await this.#pool.end();
    // A server that hangs would never close its side.
    if (this.#sockets.size === 0) clearTimeout(closeTimeout);
    else closeTimeout.unref();
  }

  #hangUp(): void {
    for (const socket of this.#sockets) socket.destroy();
  }
}

async function checkServer(query: Query): Promise<void> {
  const [server] = await query<{ standby: boolean; encoding: string }>(
    "SELECT pg_is_in_recovery() AS standby, current_setting('server_encoding') AS encoding",
  );
  if (server?.standby !== false)
    throw new Error('the server is a standby, whose state may be old. Connect to the primary');
  if (!['UTF8', 'SQL_ASCII'].includes(server.encoding))
    throw new Error(`the database has the encoding ${server.encoding}. Make one with UTF8`);
}
