// Asking a policy's witnesses at once, and keeping what verifies.

import { setMaxListeners } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { CosignerError, explain, misconfigured } from '../errors.ts';
import { parseSignatureLines, MAX_SIGNATURES, type SignatureLine } from '../formats/note.ts';
import type { Witness } from '../formats/policy.ts';
import { MAX_INPUT_BYTES } from '../formats/text.ts';
import type { Policy } from '../trust/policy.ts';
import { evaluate, type Standing } from '../trust/quorum.ts';
import type { Quorum } from '../quorum-report.ts';
import { type Answer, below, describeAnswer, send } from './http.ts';

export interface GatherOptions {
  /** Stop as soon as the quorum is met, without waiting for the other witnesses. */
  readonly untilQuorum?: boolean | undefined;
  /** The deadline for everything, retries included. 10,000 by default. */
  readonly timeoutMs?: number | undefined;
}

interface Visit {
  readonly url: string;
  readonly witnesses: readonly Witness[];
  /** Retries what may pass. */
  readonly post: (body: string) => Promise<Answer>;
  /** Aborts when the round is over. */
  readonly signal: AbortSignal;
}

export interface Errand {
  readonly route: 'add-checkpoint' | 'sign-subtree';
  /** Gets the final answer of one URL. */
  ask(visit: Visit): Promise<Answer>;
  /** Keeps the line and gives its timestamp, if it is this witness's and valid. */
  keep(witness: Witness, line: SignatureLine): bigint | undefined;
  /** The witnesses that have signed already. */
  readonly known?: ReadonlyMap<Witness, Standing>;
}

/** One for each retry that a URL gets in a round. */
const RETRY_PAUSES_MS = [100, 300];

export async function gather(policy: Policy, errand: Errand, options: GatherOptions): Promise<Quorum> {
  const { timeoutMs = 10_000, untilQuorum } = options;
  if (!(timeoutMs > 0)) throw misconfigured(`timeoutMs must be above zero, not ${timeoutMs}`);
  const standings = new Map(errand.known);
  const blame = (witnesses: readonly Witness[], trouble: string): void => {
    for (const witness of witnesses) if (!standings.has(witness)) standings.set(witness, { trouble });
  };
  const urls = new Map<string, Witness[]>();
  for (const witness of policy.witnesses) {
    try {
      if (witness.url === undefined) throw new Error('the policy gives it no URL');
      const url = below(witness.url, errand.route);
      urls.set(url, [...(urls.get(url) ?? []), witness]);
    } catch (error) {
      blame([witness], explain(error));
    }
  }

  const stop = new AbortController();
  const { signal } = stop;
  setMaxListeners(0, signal);
  const end = (trouble: string): void => {
    blame(policy.witnesses, trouble);
    stop.abort();
  };
  const ended = new Promise((resolve) => signal.addEventListener('abort', resolve));
  const endIfMet = (): void => {
    if (untilQuorum && evaluate(policy, standings).met) end('not waited for, since the quorum was met');
  };
  const awaited = new Set<readonly Witness[]>();
  const deadline = setTimeout(
    () => {
      for (const witnesses of awaited) blame(witnesses, 'no answer came in time');
      end('the log gave no proof for it in time');
    },
    Math.min(timeoutMs, 2 ** 31 - 1),
  );

  async function visit(url: string, witnesses: readonly Witness[]): Promise<void> {
    const pauses = [...RETRY_PAUSES_MS];
    const post = (body: string): Promise<Answer> => {
      awaited.add(witnesses);
      return postWithRetries(url, body, pauses, signal).finally(() => awaited.delete(witnesses));
    };
    try {
      const answer = await errand.ask({ url, witnesses, post, signal });
      if (signal.aborted) return;
      if (answer.status !== 200) throw new Error(describeAnswer(answer));
      const lines = readableLines(answer.body);
      for (const witness of witnesses) {
        for (const line of lines) {
          const timestamp = errand.keep(witness, line);
          if (timestamp === undefined) continue;
          standings.set(witness, { timestamp });
          break;
        }
      }
      blame(witnesses, 'its answer has no valid signature by this key');
    } catch (error) {
      blame(witnesses, explain(error));
    }
    endIfMet();
  }

  endIfMet();
  await Promise.race([Promise.all([...urls].map(([url, witnesses]) => visit(url, witnesses))), ended]);
  clearTimeout(deadline);
  return evaluate(policy, standings);
}

/** Uses up `pauses`. */
async function postWithRetries(
  url: string,
  body: string,
  pauses: number[],
  signal: AbortSignal,
): Promise<Answer> {
  while (pauses.length > 0) {
    const answer = await send(url, { body, signal, limit: MAX_INPUT_BYTES }).catch(() => undefined);
    const wait = Number(answer?.headers.get('retry-after') ?? 0);
    // A witness that asks for a long pause has had its say for this round.
    if (answer && !([429, 502, 503, 504].includes(answer.status) && wait <= 1)) return answer;
    await sleep(Math.max(pauses.shift() ?? 0, wait * 1000), undefined, { signal });
  }
  return send(url, { body, signal, limit: MAX_INPUT_BYTES });
}

/** Junk beside a good line does not spoil it. */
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
