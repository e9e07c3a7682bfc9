// Renders the status page's HTML. The page has no script, and loads nothing.

import { createHash } from 'node:crypto';
import { printable } from '../formats/text.ts';
import { encodeVkey, KeyType, type Vkey } from '../formats/vkey.ts';

export interface Status {
  readonly name: string;
  /** Absent for a witness. */
  readonly role: 'mirror' | undefined;
  readonly vkeys: readonly string[];
  readonly policy: readonly string[];
  /** The lists and the logs are absent if the operator hides them. */
  readonly lists: readonly StatusList[] | undefined;
  readonly logs: StatusLogs | undefined;
}

export interface StatusList {
  /** This is null for a list in a file. */
  readonly url: string | null;
}

export interface StatusLogs {
  readonly search: string;
  readonly total: number;
  readonly page: number;
  readonly pages: number;
  readonly items: readonly StatusLog[];
}

interface StatusLog {
  readonly origin: string;
  readonly originHash: string;
  readonly status: string;
  readonly size: string | null;
  readonly signed: string | null;
  readonly ageSeconds: number | null;
}

const ALGORITHMS: Partial<Record<KeyType, string>> = {
  [KeyType.ed25519]: 'Ed25519, as a log key',
  [KeyType.ed25519Cosignature]: 'Ed25519',
  [KeyType.mlDsaCosignature]: 'ML-DSA-44',
};

const INTRODUCTIONS = {
  witness: "A witness: it cosigns a transparency log's checkpoints as long as the log only appends.",
  mirror:
    "A mirror: it stores and serves a transparency log's entries, and cosigns the checkpoints whose entries it has. It never prunes.",
};

const STYLE = `
:root { color-scheme: light dark; --line: #8884; --quiet: color-mix(in srgb, CanvasText 68%, Canvas); }
body { font: 16px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 0 auto; padding: 1.5rem 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.2; margin: 0; }
h2 { font-size: 1.15rem; margin: 2rem 0 .25rem; }
h3 { font-size: .9rem; margin: .75rem 0 -.25rem; }
ul { margin: .5rem 0; padding-left: 1.25rem; }
p { margin: .25rem 0 .5rem; color: var(--quiet); }
pre { font: 13px/1.4 ui-monospace, monospace; white-space: pre-wrap; word-break: break-all; user-select: all; max-height: 4.7rem;
  overflow-y: auto; margin: .5rem 0; padding: .5rem .75rem; background: #8881; border: 1px solid var(--line); border-radius: 6px; }
form, nav { display: flex; gap: .5rem; margin: .75rem 0; }
nav { gap: 1rem; justify-content: center; }
input { flex: 1; min-width: 0; }
input, button { font: inherit; padding: .3rem .75rem; }
table { width: 100%; border-collapse: collapse; font-size: 15px; font-variant-numeric: tabular-nums; }
th, td { padding: .4rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid var(--line); }
th + th, td + td { padding-left: clamp(.75rem, 3vw, 2rem); text-align: right; white-space: nowrap; }
small { border: 1px solid var(--line); border-radius: 4px; padding: 0 .3rem; white-space: nowrap; }
button { white-space: nowrap; }
footer { margin-top: 2rem; }
@media (max-width: 32rem) {
  tr { display: grid; grid-template-columns: 1fr auto; padding: .4rem 0; border-bottom: 1px solid var(--line); }
  th, td { padding: 0; border: 0; }
  tr > :first-child { grid-column: 1 / -1; }
  tr > :nth-child(2) { padding: 0; text-align: left; }
  tr > :nth-child(n + 2) { color: var(--quiet); }
}
`;

export const CONTENT_SECURITY_POLICY =
  `default-src 'none'; style-src 'sha256-${createHash('sha256').update(STYLE).digest('base64')}'; ` +
  "form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

class Markup {
  readonly text: string;
  constructor(text: string) {
    this.text = text;
  }
}

type Part = string | number | Markup | Markup[];

/** A template tag that HTML-escapes every value that is not already `Markup`. */
function tags(strings: TemplateStringsArray, ...parts: Part[]): Markup {
  const encode = (part: Part): string => {
    if (Array.isArray(part)) return part.map(encode).join('\n');
    if (part instanceof Markup) return part.text;
    return printable(String(part)).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
  };
  return new Markup(String.raw({ raw: strings }, ...parts.map(encode)));
}

export function renderStatus(
  { name, role, vkeys, policy, lists, logs }: Status,
  keys: readonly Vkey[],
): string {
  const box = (line: string): Markup => {
    const key = keys.find((candidate) => line.split(' ').includes(encodeVkey(candidate)));
    return tags`<h3>${(key && ALGORITHMS[key.type]) ?? ''}</h3><pre tabindex="0">${line}</pre>`;
  };
  const boxes = (title: string, hint: string, lines: readonly string[]): Part =>
    lines.length === 0 ? '' : tags`<h2>${title}</h2><p>${hint}</p>${lines.map(box)}`;
  return tags`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${name}</title>
<style>${new Markup(STYLE)}</style>
<main>
<h1>${name}</h1>
<p>${INTRODUCTIONS[role ?? 'witness']}</p>
${boxes('Keys', 'One click selects a whole key, even one too long for its box.', vkeys)}
${boxes('Policy lines', 'For a tlog-policy file. Count only one of them toward a quorum.', policy)}
${lists?.length ? renderLists(lists) : ''}
${logs ? renderLogs(logs) : ''}
</main>
<footer><p>tlog-cosigner · <a href="status.json${logs ? queryOf(logs.search, logs.page) : ''}">JSON</a></p></footer>
</html>
`.text;
}

function renderLists(lists: readonly StatusList[]): Markup {
  const items = lists.map(({ url }) => tags`<li>${url ?? 'A list that the operator keeps in a file'}`);
  return tags`<h2>Lists</h2><p>The logs that these lists name are added.</p><ul>${items}</ul>`;
}

function queryOf(search: string, page: number): string {
  return `?${new URLSearchParams({ ...(search && { q: search }), page: String(page) }).toString()}`;
}

function renderLogs({ search, total, page, pages, items }: StatusLogs): Markup {
  const link = (to: number, rel: string, label: string): Part =>
    to < 1 || to > pages ? '' : tags`<a rel="${rel}" href="${queryOf(search, to)}#logs">${label}</a>`;
  const table = tags`<table><thead><tr><th>Origin<th>Size<th>Signed<tbody>${items.map(renderLog)}</table>`;
  const nav = tags`<nav aria-label="Pages">${link(page - 1, 'prev', 'Previous')}<span>Page ${page} of ${pages}</span>${link(page + 1, 'next', 'Next')}</nav>`;
  return tags`<h2 id="logs">Logs (${grouped(total)})</h2>
<form action="#logs" role="search"><input type="search" name="q" value="${search}" maxlength="256" placeholder="Origin" aria-label="Search the origins"><button>Search</button></form>
${total > 0 ? table : tags`<p>${search ? 'No origin contains this text.' : 'This witness knows no log yet.'}</p>`}
${pages > 1 ? nav : ''}`;
}

function renderLog({ origin, originHash, status, size, signed, ageSeconds }: StatusLog): Markup {
  const name = signed === null ? origin : tags`<a href="${originHash}/checkpoint">${origin}</a>`;
  const badge = status === 'active' ? '' : tags` <small>${status}</small>`;
  const when =
    signed === null
      ? 'not yet'
      : tags`<time datetime="${signed}" title="${signed}">${age(ageSeconds ?? 0)} ago</time>`;
  return tags`<tr><td>${name}${badge}<td>${size === null ? '–' : grouped(BigInt(size))}<td>${when}`;
}

const grouped = (count: number | bigint): string => String(count).replace(/\B(?=(?:\d{3})+$)/g, ',');

function age(seconds: number): string {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} days`;
}
