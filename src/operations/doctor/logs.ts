// Reads the lists and counts the logs that would be served, for `doctor`. Nothing that a list names is stored.

import { type Config, listsOf, logsOf } from '../../config/load.ts';
import { isOwnNote } from '../../engine/log.ts';
import { CosignerError, explain, misconfigured } from '../../errors.ts';
import { originHash } from '../../formats/checkpoint.ts';
import type { LogList } from '../../formats/log-list.ts';
import { type LogState, overview } from '../../server/overview.ts';
import { LogAdmission, sortList } from '../../service/learn-logs.ts';
import { listName, readListOf } from '../../service/lists.ts';
import { look, withReplicas } from '../look.ts';
import { fail, type Finding, ok, warn } from './finding.ts';

type NamedList = LogList & { readonly name: string };

/** Gives a finding for each list, and the lists that could be read. */
export async function readLists(config: Config): Promise<{ findings: Finding[]; lists: NamedList[] }> {
  async function read(location: string): Promise<{ finding: Finding; list?: NamedList }> {
    const name = listName(location);
    try {
      const list = { ...(await readListOf(config, location, new AbortController().signal)), name };
      const finding =
        list.logs.length > 0
          ? ok('list', `${name} was read. Logs: ${list.logs.length}`)
          : warn('list', `${name} names no usable log. Check that it is the list that you meant`);
      return { finding, list };
    } catch (error) {
      if (!(error instanceof CosignerError)) throw error;
      const problem = `${name}: ${explain(error)}. Correct it, or take it out of the config`;
      return { finding: fail('list', new CosignerError(error.code, problem)) };
    }
  }
  const results = await Promise.all(listsOf(config).map(read));
  return {
    findings: results.map(({ finding }) => finding),
    lists: results.flatMap(({ list }) => list ?? []),
  };
}

/** This reads the copies directly, because a read through `State` would repair them. */
export function examineLogs(config: Config, lists: readonly NamedList[]): Promise<Finding[]> {
  return withReplicas(config, async (replicas) => {
    const { replica: copy, header } = (await look(replicas, [], false)).winner;
    const logs = logsOf(config);
    const wasOwn = async (origin: string): Promise<boolean> =>
      isOwnNote(
        (await copy.read({ heads: [originHash(origin)] })).heads.get(originHash(origin))?.note,
        logs.self,
      );
    const admission = new LogAdmission(logs, await copy.use((store) => store.logs()));
    const findings: Finding[] = [];
    let listed = 0;
    for (const list of lists) {
      const sorted = await sortList(copy, { wasOwn }, admission, list.logs, list.name);
      listed += sorted.fresh.length;
      const [first, ...others] = [...list.skipped, ...sorted.skipped];
      if (first === undefined) continue;
      const more = others.length > 0 ? `, and so are ${others.length} more` : '';
      findings.push(
        warn('list', `${list.name}: an entry is skipped (${first})${more}. Tell the list's maintainer`),
      );
    }
    return [
      ...findings,
      judge(
        await overview(
          { use: (action) => copy.use(action), read: () => Promise.resolve({ header, head: undefined }) },
          logs,
        ),
        listed,
      ),
    ];
  });
}

function judge(known: readonly LogState[], listed: number): Finding {
  const count = (wanted: LogState['status']): number =>
    known.filter(({ status }) => status === wanted).length;
  const [active, held, disabled] = [count('active'), count('held'), count('disabled')];
  const counts = Object.entries({ ready: active, 'new in the lists': listed, held, disabled })
    .flatMap(([what, number]) => (number > 0 ? `${number} ${what}` : []))
    .join(', ');
  if (held > 0) {
    const next =
      'see which logs are held with "cosigner logs", and end the holds with "cosigner state recover"';
    return { ...warn('logs', `${counts}. A held log is not served: ${next}`), next };
  }
  if (active + listed > 0) return ok('logs', counts);
  const problem =
    disabled > 0
      ? 'every log is disabled, so nothing will be cosigned. See "cosigner logs enable --help"'
      : 'there is no log, so nothing will be cosigned. Run "cosigner logs add KEY", or name a list in "logLists"';
  return fail('logs', misconfigured(problem));
}
