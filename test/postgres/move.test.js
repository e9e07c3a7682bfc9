import { moveCases, SQLITE } from '../support/move-cases.js';
import { fileCluster, sql } from './cluster.js';
import { copyTables } from './sites.js';

const cluster = fileCluster();

const POSTGRES = {
  name: 'postgres',
  fresh: () => cluster.database(),
  isUnused: async (url) => (await sql(url, "SELECT FROM pg_tables WHERE schemaname = 'public'")).length === 0,
  snapshot: copyTables,
};

moveCases(SQLITE, POSTGRES);
moveCases(POSTGRES, SQLITE);
