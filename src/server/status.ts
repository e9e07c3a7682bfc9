// Serves the witness's public status, as a page at / and as JSON at /status.json.

import { isUrl } from '../client/http.ts';
import type { Engine } from '../engine/engine.ts';
import { keysFor } from '../engine/keys.ts';
import { malformed } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import { policyLines } from '../formats/public-key.ts';
import { formatTime } from '../formats/time.ts';
import { encodeVkey } from '../formats/vkey.ts';
import type { Reply, Route, Router } from './handler.ts';
import type { Overview } from './overview.ts';
import {
  CONTENT_SECURITY_POLICY,
  renderStatus,
  type Status,
  type StatusList,
  type StatusLogs,
} from './status-page.ts';

const PAGE_SIZE = 50;
const MAX_SEARCH = 256;

export interface StatusSettings {
  readonly statusPage: 'full' | 'keys' | 'off';
  readonly publicUrl?: string | undefined;
  readonly logLists?: readonly string[];
  readonly mirror?: { readonly issuers?: string | undefined } | undefined;
  readonly pathPrefix?: string | undefined;
}

/** `settings` is asked at each request, so that a reload takes effect. */
export function statusRoutes(engine: Engine, overview: Overview, settings: () => StatusSettings): Router {
  async function status(query: string): Promise<Status> {
    const { statusPage, publicUrl, logLists = [], mirror } = settings();
    const lists = mirror?.issuers === undefined ? logLists : [...logLists, mirror.issuers];
    return {
      name: engine.name,
      role: mirror && 'mirror',
      vkeys: engine.keys.map(encodeVkey),
      policy: policyLines(keysFor({ own: false }, engine.keys), { publicUrl }),
      lists: statusPage === 'full' ? lists.map(publicList) : undefined,
      logs: statusPage === 'full' ? await pageOfLogs(overview, new URLSearchParams(query)) : undefined,
    };
  }
  const route = (run: (query: string) => Promise<Reply>): Route => ({
    name: 'status',
    method: 'GET',
    run: (_, query) => run(query),
  });
  const routes = new Map([
    [
      '/',
      route(async (query) =>
        reply('text/html; charset=utf-8', renderStatus(await status(query), engine.keys)),
      ),
    ],
    [
      '/status.json',
      route(async (query) => reply('application/json', `${JSON.stringify(await status(query), null, 2)}\n`)),
    ],
    // The page's links are relative, for the sake of bastions and proxies, and so need the final slash.
    [
      '',
      route(() => {
        const location = `./${settings().pathPrefix?.split('/').findLast(Boolean) ?? ''}/`;
        return Promise.resolve({ status: 308, body: '', headers: { location } });
      }),
    ],
  ]);
  return (path) => (settings().statusPage === 'off' ? undefined : routes.get(path));
}

/** A URL's query may hold an access token, and a path tells of our machine, so neither is shown. */
function publicList(location: string): StatusList {
  if (!isUrl(location)) return { url: null };
  const { origin, pathname } = new URL(location);
  return { url: origin + pathname };
}

function reply(type: string, body: string): Reply {
  const headers = {
    'content-security-policy': CONTENT_SECURITY_POLICY,
    'referrer-policy': 'no-referrer',
    'cache-control': 'no-cache',
  };
  return { body, headers: { 'content-type': type, ...headers } };
}

async function pageOfLogs(overview: Overview, query: URLSearchParams): Promise<StatusLogs> {
  const search = (query.get('q') ?? '').trim();
  const asked = query.get('page') ?? '1';
  if (search.length > MAX_SEARCH) throw malformed(`a search has at most ${MAX_SEARCH} characters`);
  if (!/^[1-9]\d{0,8}$/.test(asked)) throw malformed('the page must be a number from 1');
  const sought = search.toLowerCase();
  // Removed logs are hidden too, because one may have been an own log.
  const found = (await overview()).filter(
    ({ origin, own, status }) => !own && status !== 'removed' && origin.toLowerCase().includes(sought),
  );
  const pages = Math.max(1, Math.ceil(found.length / PAGE_SIZE));
  const page = Math.min(Number(asked), pages);
  const now = Math.floor(Date.now() / 1000);
  const items = found.slice((page - 1) * PAGE_SIZE, page * PAGE_SIZE).map(({ origin, status, head }) => ({
    origin,
    originHash: originHash(origin),
    status,
    size: head?.size.toString() ?? null,
    signed: head?.time ? formatTime(head.time) : null,
    ageSeconds: head?.time ? Math.max(0, now - Number(head.time)) : null,
  }));
  return { search, total: found.length, page, pages, items };
}
