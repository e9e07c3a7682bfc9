// This file sends a request to all of a policy's witnesses in parallel, and keeps the signatures that verify.

import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { CosignerError, explain, misconfigured } from '../errors.ts';
import { parseSignatureLines, MAX_SIGNATURES, type SignatureLine } from '../formats/note.ts';
import type { Witness } from '../formats/policy.ts';
import { MAX_INPUT_BYTES } from '../formats/text.ts';
import type { Policy } from '../trust/policy.ts';
import { evaluate, type WitnessStatus } from '../trust/quorum.ts';
import type { Quorum } from '../quorum-report.ts';
import { type Answer, below, describeAnswer, send } from './http.ts';
import { retryAfterMs } from './retry.ts';

export interface GatherOptions {
  /** Stop as soon as the quorum is met, without waiting for the other witnesses. */
  readonly untilQuorum?: boolean | undefined;
  /** The deadline for everything, retries included. 10,000 by default. */
  readonly timeoutMs?: number | undefined;
}

interface Endpoint {
  readonly url: string;
  /** The witnesses whose signatures are asked for. */
  readonly witnesses: readonly Witness[];
  /** All the witnesses that the policy gives this URL. */
  readonly allAtUrl: readonly Witness[];
  /** Posts the body to this URL, and retries after a temporary failure. */
  readonly post: (body: string) => Promise<Answer>;
  /** Aborts when the round is over. */
  readonly signal: AbortSignal;
}

export interface WitnessRequest {
  readonly route: 'add-checkpoint' | 'sign-subtree';
  /** Makes an endpoint of each witness. By default, the witnesses at one URL share an endpoint. */
  readonly eachKeyApart?: boolean;
  /** Gets the final answer of one endpoint. */
  ask(endpoint: Endpoint): Promise<Answer>;
  /** Keeps the line and gives its timestamp, if it is this witness's and valid. */
  keep(witness: Witness, line: SignatureLine): bigint | undefined;
  /** The witnesses that have signed already. */
  readonly known?: ReadonlyMap<Witness, WitnessStatus>;
}

/** The delay before each retry. An endpoint gets only these retries in one round. */
const RETRY_PAUSES_MS = [100, 300];

export async function gather(
  policy: Policy,
  witnessRequest: WitnessRequest,
  options: GatherOptions,
): Promise<Quorum> {
  const { timeoutMs = 10_000, untilQuorum } = options;
  if (!(timeoutMs > 0)) throw misconfigured(`timeoutMs must be above zero, not ${timeoutMs}`);
  const statuses = new Map(witnessRequest.known);
  const recordFailure = (witnesses: readonly Witness[], reason: string): void => {
    for (const witness of witnesses) if (!statuses.has(witness)) statuses.set(witness, { trouble: reason });
  };
  const urls = new Map<string, Witness[]>();
  for (const witness of policy.witnesses) {
    try {
      if (witness.url === undefined) throw new Error('the policy gives it no URL');
      const url = below(witness.url, witnessRequest.route);
      urls.set(url, [...(urls.get(url) ?? []), witness]);
    } catch (error) {
      recordFailure([witness], explain(error));
    }
  }

  const stop = new AbortController();
  const { signal } = stop;
  setMaxListeners(0, signal);
  const end = (reason: string): void => {
    recordFailure(policy.witnesses, reason);
    stop.abort();
  };
  const ended = new Promise((resolve) => signal.addEventListener('abort', resolve));
  const endIfMet = (): void => {
    if (untilQuorum && evaluate(policy, statuses).met) end('not waited for, since the quorum was met');
  };
  const inFlight = new Set<readonly Witness[]>();
  const deadline = setTimeout(
    () => {
      for (const witnesses of inFlight) recordFailure(witnesses, 'no answer came in time');
      end('the log gave no proof for it in time');
    },
    Math.min(timeoutMs, 2 ** 31 - 1),
  );

  async function queryEndpoint(
    url: string,
    witnesses: readonly Witness[],
    allAtUrl: readonly Witness[],
  ): Promise<void> {
    const pauses = [...RETRY_PAUSES_MS];
    const post = (body: string): Promise<Answer> => {
      inFlight.add(witnesses);
      return postWithRetries(url, body, pauses, signal).finally(() => inFlight.delete(witnesses));
    };
    try {
      const answer = await witnessRequest.ask({ url, witnesses, allAtUrl, post, signal });
      if (signal.aborted) return;
      if (answer.status !== 200) throw new Error(describeAnswer(answer));
      const lines = readableLines(answer.body);
      for (const witness of witnesses) {
        for (const line of lines) {
          const timestamp = witnessRequest.keep(witness, line);
          if (timestamp === undefined) continue;
          statuses.set(witness, { timestamp });
          break;
        }
      }
      recordFailure(witnesses, 'its answer has no valid signature by this key');
    } catch (error) {
      recordFailure(witnesses, explain(error));
    }
    endIfMet();
  }

  endIfMet();
  const queries = [...urls].flatMap(([url, all]) => {
    const groups = witnessRequest.eachKeyApart ? all.map((witness) => [witness]) : [all];
    return groups.map((witnesses) => queryEndpoint(url, witnesses, all));
  });
  await Promise.race([Promise.all(queries), ended]);
  clearTimeout(deadline);
  return evaluate(policy, statuses);
}

/** Each retry removes a delay from `pauses`, so all the requests to one endpoint share one retry budget. */
async function postWithRetries(
  url: string,
  body: string,
  pauses: number[],
  signal: AbortSignal,
): Promise<Answer> {
  while (pauses.length > 0) {
    const answer = await send(url, { body, signal, limit: MAX_INPUT_BYTES }).catch(() => undefined);
    const waitMs = (answer && retryAfterMs(answer.headers)) ?? 0;
    // A witness that asks us to wait for more than a second is not retried in this round.
    if (answer && !([429, 502, 503, 504].includes(answer.status) && waitMs <= 1000)) return answer;
    await sleep(Math.max(pauses.shift() ?? 0, waitMs), undefined, { signal });
  }
  return send(url, { body, signal, limit: MAX_INPUT_BYTES });
}

/** Parses each line separately, so that a malformed line does not cause a good one to be lost. */
function readableLines(body: Buffer): SignatureLine[] {
  return body
    .toString()
    .split('\n', MAX_SIGNATURES)
    .flatMap((line) => {
      try {
        return parseSignatureLines(`${line}\n`);
      } catch (error) {
        if (error instanceof CosignerError) return [];
        throw error;
      }
    });
}
