// Checks the parameters of a postgres:// URL, and the PG* variables that stand in for them. The driver ignores
// whatever it does not know, so a mistyped demand for TLS would otherwise give a connection in plaintext.
// The names are those of libpq ("Parameter Key Words" and "Environment Variables"), and a few of the driver's own.

import { misconfigured } from '../../errors.ts';

export interface Setting {
  /** The parameter or the variable that gave the value. */
  readonly source: string;
  readonly value: string;
}
export type Settings = ReadonlyMap<string, Setting>;

/** The driver reads these from the URL by itself, and their variables too. */
const DRIVER_PARAMETERS = new Set([
  ...['host', 'port', 'user', 'password', 'options', 'application_name', 'fallback_application_name'],
  ...['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout', 'query_timeout'],
]);

interface Rule {
  readonly variable?: string;
  /** The values that we can honour. If it is absent, any value will do. */
  readonly values?: readonly string[];
}

const RULES = new Map<string, Rule>(
  Object.entries({
    sslmode: {
      variable: 'PGSSLMODE',
      values: ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'],
    },
    ssl: { values: ['true', '1', 'false', '0', 'no-verify'] },
    uselibpqcompat: { values: ['true', 'false'] },
    sslrootcert: { variable: 'PGSSLROOTCERT' },
    sslcert: { variable: 'PGSSLCERT' },
    sslkey: { variable: 'PGSSLKEY' },
    sslnegotiation: { variable: 'PGSSLNEGOTIATION', values: ['postgres', 'direct'] },
    ssl_min_protocol_version: { variable: 'PGSSLMINPROTOCOLVERSION', values: ['TLSv1.2', 'TLSv1.3'] },
    // With `prefer`, the driver binds the channel if the server offers that, but cannot insist on it.
    channel_binding: { variable: 'PGCHANNELBINDING', values: ['disable', 'prefer'] },
    connect_timeout: { variable: 'PGCONNECT_TIMEOUT' },
    // These values ask for what we do anyway.
    client_encoding: { values: ['UTF8', 'utf8', 'UTF-8', 'utf-8'] },
    gssencmode: { variable: 'PGGSSENCMODE', values: ['disable', 'prefer'] },
    keepalives: { values: ['1'] },
    requiressl: { variable: 'PGREQUIRESSL', values: ['0'] },
    sslcertmode: { variable: 'PGSSLCERTMODE', values: ['allow'] },
    sslcompression: { variable: 'PGSSLCOMPRESSION', values: ['0'] },
    sslsni: { variable: 'PGSSLSNI', values: ['1'] },
    target_session_attrs: { variable: 'PGTARGETSESSIONATTRS', values: ['any', 'primary', 'read-write'] },
  }),
);

/** Variables without a rule that would choose the server or protect the connection. Others, like PGDATA, are harmless. */
const UNSUPPORTED_VARIABLE = /^PG(?:SSL|TLS|REQUIRE|CHANNEL|SERVICE$|HOSTADDR$)/;

/** Splits a URL into the part that the driver may read, and the settings that we apply ourselves. */
export function readParameters(url: string): { driverUrl: string; settings: Settings } {
  const [base = '', query = ''] = url.split(/\?(.*)/);
  if (/\/\/[^/]*\/.*[&;]\w+=/.test(base))
    throw misconfigured('write "?" before the first parameter of the URL');
  const settings = new Map<string, Setting>();
  const kept: string[] = [];
  for (const part of query.split('&')) {
    for (const [name, value] of new URLSearchParams(part)) {
      const rule = RULES.get(name);
      if (DRIVER_PARAMETERS.has(name)) kept.push(part);
      else if (!rule) throw unsupportedParameter(name, kept.at(-1)?.startsWith('password=') ?? false);
      else if ((settings.get(name)?.value ?? value) !== value)
        throw misconfigured(`the URL gives ${name} twice, with different values`);
      else settings.set(name, checked(rule, { source: name, value }));
    }
  }
  return { driverUrl: kept.length > 0 ? `${base}?${kept.join('&')}` : base, settings };
}

/** The settings that the environment adds to those `given` in the URL. */
export function readVariables(env: NodeJS.ProcessEnv, given: Settings): Settings {
  const settings = new Map<string, Setting>();
  for (const [source, value = ''] of Object.entries(env)) {
    // An empty variable counts as unset, except that libpq refuses an empty PGSSLMODE.
    if (value === '' && source !== 'PGSSLMODE') continue;
    const [name, rule] = [...RULES].find(([, { variable }]) => variable === source) ?? [];
    if (name !== undefined && rule) {
      if (!given.has(name)) settings.set(name, checked(rule, { source, value }));
    } else if (UNSUPPORTED_VARIABLE.test(source)) {
      throw misconfigured(
        `the variable ${leadingWord(source)} is unknown or not supported. Correct it or unset it`,
      );
    }
  }
  return settings;
}

function checked({ values }: Rule, setting: Setting): Setting {
  const { source, value } = setting;
  if (!values || values.includes(value)) return setting;
  const shown = leadingWord(value) + (leadingWord(value) === value ? '' : '…');
  throw misconfigured(`${source}=${shown} is unknown or not supported. It can be: ${values.join(', ')}`);
}

/** What follows a password may be the rest of it, after an `&` that was not encoded. */
function unsupportedParameter(name: string, followsPassword: boolean): Error {
  if (followsPassword && !/ssl|tls/i.test(name))
    return misconfigured(
      'the parameter after the password is unknown or not supported. In a password, write & as %26',
    );
  return misconfigured(
    `the parameter "${leadingWord(name)}" is unknown or not supported. Correct it or remove it`,
  );
}

/** After a mistyped separator, the rest of a name or a value may hold a password. */
function leadingWord(text: string): string {
  return /^[\w.-]{0,40}/.exec(text)?.[0] ?? '';
}
