// Finds the PostgreSQL settings under which the server could lose a commit.

import type { Query } from './connections.ts';

// Without the role pg_monitor, a standby's row is there but its sync_state is null.
const SETTINGS = `
  SELECT current_setting('fsync') AS fsync, current_setting('full_page_writes') AS pages,
    current_setting('synchronous_standby_names') AS named,
    ARRAY(SELECT coalesce(sync_state, 'hidden') FROM pg_stat_replication) AS standbys,
    (SELECT count(*)::integer FROM pg_replication_slots WHERE slot_type = 'physical' AND NOT active) AS away`;

const ROLLBACK = 'Promoting one is a rollback. Name it in synchronous_standby_names, or never promote it';

export async function findRisks(query: Query): Promise<string[]> {
  const [row] = await query<{
    fsync: string;
    pages: string;
    named: string;
    standbys: string[];
    away: number;
  }>(SETTINGS);
  if (!row) return [];
  const { fsync, pages, named, standbys, away } = row;
  const lagging =
    standbys.filter((state) => named === '' || state === 'async' || state === 'potential').length + away;
  return [
    fsync === 'off' && 'the server has fsync=off, so a power cut can lose what was signed. Turn it on',
    pages === 'off' && 'the server has full_page_writes=off, so a power cut can corrupt it. Turn it on',
    lagging > 0 && `asynchronous standbys: ${lagging}. ${ROLLBACK}`,
    named !== '' &&
      standbys.includes('hidden') &&
      'this role cannot see whether every standby is synchronous. Grant it pg_monitor',
  ].filter((risk) => risk !== false);
}
