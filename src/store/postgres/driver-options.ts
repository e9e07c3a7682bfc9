// Turns a postgres:// URL and the environment into the driver's options. We decide on TLS here, so that it does
// not depend on the driver's own reading of `sslmode`, which is due to become weaker.

import type { ConnectionOptions, SecureVersion } from 'node:tls';
import type { PoolConfig } from 'pg';
import { normalizeSaved } from '../../../signers/saved-text.ts';
import { misconfigured, within } from '../../errors.ts';
import { readFileUpTo } from '../../files.ts';
import { readParameters, readVariables, type Setting, type Settings } from './parameters.ts';

const MAX_PEM_BYTES = 4 * 1024 * 1024;

type Mode = 'disable' | 'no-verify' | 'verify-ca' | 'verify-full';

export function driverOptions(url: string, env: NodeJS.ProcessEnv): PoolConfig {
  const { driverUrl, settings: inUrl } = readParameters(url);
  const inEnv = readVariables(env, inUrl);
  const settings = new Map([...inEnv, ...inUrl]);
  // TLS settings in the environment are meant for servers on the network. A Unix socket never has TLS.
  const isLocal = isUnixSocket(driverUrl, env);
  const modeInEnv =
    strictMode(inEnv.get('sslmode')?.value) ?? (impliesTls(inEnv) ? 'verify-full' : 'disable');
  const mode = modeInUrl(inUrl, settings) ?? (isLocal ? 'disable' : modeInEnv);
  const rootCert = settings.get('sslrootcert');
  if (rootCert?.value === 'system' && mode !== 'verify-full' && !isLocal)
    throw misconfigured(`${rootCert.source}=system needs sslmode=verify-full`);
  const negotiation = settings.get('sslnegotiation');
  if (negotiation?.value === 'direct' && mode === 'disable')
    throw misconfigured(`${negotiation.source}=direct needs TLS, which is disabled`);
  const timeout = settings.get('connect_timeout');
  if (timeout && !/^\d+$/.test(timeout.value))
    throw misconfigured(`${timeout.source} must be a whole number of seconds`);
  return {
    connectionString: driverUrl,
    ssl: mode !== 'disable' && tlsOptions(mode, settings),
    sslnegotiation: negotiation?.value === 'direct' ? 'direct' : 'postgres',
    enableChannelBinding: settings.get('channel_binding')?.value === 'prefer',
    connectionTimeoutMillis: 1000 * Number(timeout?.value ?? 0),
  };
}

/** Every mode of libpq that may use TLS demands it here, with a valid certificate for the host. */
function strictMode(sslmode: string | undefined): Mode | undefined {
  return sslmode === undefined || sslmode === 'disable' || sslmode === 'no-verify' ? sslmode : 'verify-full';
}

function modeInUrl(inUrl: Settings, all: Settings): Mode | undefined {
  const sslmode = inUrl.get('sslmode')?.value;
  const ssl = inUrl.get('ssl')?.value;
  const sslIsOff = ssl === '0' || ssl === 'false';
  if (sslmode === 'disable' && ssl !== undefined && !sslIsOff)
    throw misconfigured(`ssl=${ssl} contradicts sslmode=disable`);
  if (inUrl.get('uselibpqcompat')?.value === 'true') {
    const hasOwnCa = (all.get('sslrootcert')?.value ?? 'system') !== 'system';
    if (sslmode === 'verify-ca' && !hasOwnCa)
      throw misconfigured('sslmode=verify-ca needs a file in sslrootcert');
    if (sslmode === 'verify-ca' || (sslmode === 'require' && hasOwnCa)) return 'verify-ca';
    if ((sslmode === 'prefer' || sslmode === 'require') && !all.has('sslrootcert')) return 'no-verify';
  }
  if (sslmode !== undefined) return strictMode(sslmode);
  if (impliesTls(inUrl)) return 'verify-full';
  if (ssl === undefined) return undefined;
  return sslIsOff ? 'disable' : strictMode(ssl);
}

function impliesTls(settings: Settings): boolean {
  return (
    ['sslrootcert', 'sslcert', 'sslkey', 'ssl_min_protocol_version'].some((name) => settings.has(name)) ||
    settings.get('sslnegotiation')?.value === 'direct'
  );
}

/** The `host` parameter overrules the URL's host, and that overrules PGHOST. */
function isUnixSocket(url: string, env: NodeJS.ProcessEnv): boolean {
  const [, host, query] = /\/\/(?:[^@/?]*@)?([^/?:]*)[^?]*(.*)/.exec(url) ?? [];
  const chosen = [new URLSearchParams(query).getAll('host').at(-1), host, env.PGHOST].find(Boolean);
  return /^(?:\/|%2f)/i.test(chosen ?? '');
}

function tlsOptions(mode: Mode, settings: Settings): ConnectionOptions {
  const [ca, cert, key] = ['sslrootcert', 'sslcert', 'sslkey'].map((name) => settings.get(name));
  const minVersion = settings.get('ssl_min_protocol_version')?.value as SecureVersion | undefined;
  return {
    ...(ca && ca.value !== 'system' && { ca: readPem(ca) }),
    ...(cert && { cert: readPem(cert) }),
    ...(key && { key: readPem(key) }),
    ...(minVersion && { minVersion }),
    ...(mode === 'no-verify' && { rejectUnauthorized: false }),
    ...(mode === 'verify-ca' && { checkServerIdentity: () => undefined }),
  };
}

/** Given an empty list of authorities, Node would trust its built-in ones. */
function readPem({ source, value }: Setting): string {
  const pem = within(source, () => normalizeSaved(readFileUpTo(value, MAX_PEM_BYTES)), 'config').toString();
  if (!pem.includes('-----BEGIN ')) throw misconfigured(`${source}: the file is not in PEM form`);
  return pem;
}
