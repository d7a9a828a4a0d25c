import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { codeOf, InputError, LinkError } from '../../base/errors.js';
import { abortable } from '../../base/wait.js';

const DEFAULT_TIMEOUT_MS = 15_000;
const MAX_KEYS = 8;

/** `any` prefers IPv6. */
export type Family = 'any' | 'ipv4' | 'ipv6';

export interface DnsSettings {
  /** A DNS over CoAP server, like `coaps://[2001:db8::1]/dns`. Without one, the system resolves names. */
  server?: string | undefined;
  /** A CoAP proxy through which to reach it. */
  proxy?: string | undefined;
  /** Pre-shared keys for coaps, by identity. */
  keys?: Record<string, string> | undefined;
}

/** `null` removes a setting, or a key. What is left out stays. */
export interface DnsChanges {
  server?: string | null | undefined;
  proxy?: string | null | undefined;
  keys?: Record<string, string | null> | undefined;
}

export interface DnsStatus {
  server: string | undefined;
  proxy: string | undefined;
  /** Of the keys, which are never given out. */
  identities: string[];
}

export function parseCoapUri(text: string): string {
  const uri = URL.canParse(text.trim()) ? new URL(text.trim()) : undefined;
  if (uri?.hostname && /^coaps?:$/.test(uri.protocol) && uri.port !== '0') return uri.href;
  throw new InputError(
    'BAD_URI',
    `"${text}" is not a CoAP URI; write it like coap://[2001:db8::1]/dns or coaps://192.0.2.1`,
  );
}

/** How a node turns host names into addresses. */
export class Names {
  #settings: DnsSettings = {};

  change({ server = this.#settings.server, proxy = this.#settings.proxy, keys }: DnsChanges): DnsStatus {
    const entries = Object.entries({ ...this.#settings.keys, ...keys }).filter(
      (entry): entry is [string, string] => entry[1] !== null,
    );
    if (entries.length > MAX_KEYS || entries.flat().includes(''))
      throw new InputError('BAD_VALUE', `give at most ${MAX_KEYS} keys, each like IDENTITY:KEY`);
    const uri = (text: string | null | undefined): string | undefined =>
      typeof text === 'string' ? parseCoapUri(text) : undefined;
    this.#settings = { server: uri(server), proxy: uri(proxy), keys: Object.fromEntries(entries) };
    return {
      server: this.#settings.server,
      proxy: this.#settings.proxy,
      identities: entries.map(([identity]) => identity),
    };
  }

  async overCoap(
    host: string,
    family: Family = 'any',
    timeout: number = DEFAULT_TIMEOUT_MS,
    signal?: AbortSignal,
  ): Promise<string[]> {
    const { server } = this.#settings;
    if (server === undefined)
      throw new LinkError('DNS_NO_SERVER', 'no DNS over CoAP server is set; give one with --dns-server');
    if (!/^(?=.{1,254}$)([\w-]{1,63}(\.|$))+$/.test(host))
      throw new InputError('BAD_VALUE', `"${host}" is not a host name`);
    return (await import('./coap-dns.js')).resolveOverCoap(
      host,
      family,
      { ...this.#settings, server },
      timeout,
      signal,
    );
  }

  async resolve(host: string, signal: AbortSignal): Promise<string[]> {
    if (isIP(host)) return [host];
    if (this.#settings.server !== undefined && host !== 'localhost')
      return this.overCoap(host, 'any', undefined, signal);
    const found = await abortable(lookup(host, { all: true }), signal).catch((error: unknown) => {
      throw signal.reason ?? new LinkError('DNS_NOT_FOUND', `${host} has no address (${codeOf(error)})`);
    });
    return found.map(({ address }) => address);
  }
}
