import { InputError, messageOf } from '../base/errors.js';
import { type Logger, silentLogger } from '../base/log.js';
import { Scope } from '../base/scope.js';
import { Backoff, sleep } from '../base/wait.js';
import { type Address, formatAddress, parseAddress } from '../ble/address.js';
import type { Channel, Radio } from '../ble/radio.js';
import type { Head } from '../bundle/bundle.js';
import type { ClaAgent } from './port.js';
import { carryRaw } from './raw.js';
import { RIOT, riotObjection } from './riot.js';

export type Role = 'client' | 'server';

export interface BleClaOptions {
  /** Default 0xabc1, which RIOT calls the CID. */
  psm?: number | undefined;
  /** The largest bundle that we take. Default 1000. */
  mtu?: number | undefined;
  /** The longest that `stop` takes, in ms. Default 10 s. */
  stopTimeout?: number | undefined;
  /** Fit the link to a stock RIOT node. */
  riot?: boolean | undefined;
  riotService?: number | undefined;
  /** The pause after each bundle, in ms. Default 100 with `riot`, else none. */
  pace?: number | undefined;
  log?: Logger | undefined;
}

const DEFAULTS = { psm: 0xabc1, mtu: 1000, stopTimeout: 10_000 } as const;
/** A link that lasted this long was a success, and the next dial follows at once. */
const STABLE_MS = 1000;
/** Closed channels whose last bundles still wait for room in the store count too. */
const MAX_CHANNELS_SERVED = 32;

interface Started {
  role: Role;
  peers: Address[];
  scope: Scope;
  links: number;
}

/** The BLE convergence-layer adapter, in raw mode. */
export class BleCla {
  readonly #started = new Map<string, Started>();
  readonly #stopping = new Set<Promise<void>>();
  readonly #log: Logger;
  readonly #channelOptions: { psm: number; mtu: number };
  #listening: AbortController | undefined;
  #managesState = false;
  #served = 0;

  constructor(
    private readonly agent: ClaAgent,
    private readonly radio: Radio,
    private readonly options: BleClaOptions = {},
  ) {
    this.#log = options.log ?? silentLogger;
    this.#channelOptions = { psm: options.psm ?? DEFAULTS.psm, mtu: options.mtu ?? DEFAULTS.mtu };
  }

  /** Lets the CLA start a contact when its channel opens, and stop it when that closes. */
  manageState(on: boolean): void {
    this.#managesState = on;
    if (on) for (const [id, { links }] of this.#started) this.agent.setLinked(id, links > 0);
  }

  /** Why no peer of this CLA may be sent a bundle, if so. */
  objection(head: Head): string | undefined {
    return this.options.riot ? riotObjection(head, this.options.riotService ?? RIOT.service) : undefined;
  }

  roleOf(contactId: string): Role | undefined {
    return this.#started.get(contactId)?.role;
  }

  /**
   * A client dials the contact's address, again and again. A server advertises, and accepts the
   * contact's addresses, or anyone if it has none. False if the contact was already started here.
   */
  start(contactId: string, role: Role): boolean {
    if (this.#started.has(contactId)) {
      this.#log.warn(`the link of contact ${contactId} is already started`);
      return false;
    }
    const peers = this.agent
      .addressesOf(contactId)
      .map((text) => parseAddress(text, this.options.riot ? 'random' : 'public'));
    const [peer] = peers;
    if (role === 'client' && peers.length !== 1)
      throw new InputError('BAD_ADDRESS', `client contact ${contactId} needs one address to dial`);
    const started = { role, peers, scope: new Scope(), links: 0 };
    this.#started.set(contactId, started);
    try {
      if (role === 'client' && peer) started.scope.spawn((signal) => this.#dial(contactId, started, peer, signal));
      else this.#listen();
    } catch (error) {
      this.#started.delete(contactId);
      throw error;
    }
    return true;
  }

  /** Ends the workers and links of one contact, or of all. */
  async stop(contactId?: string): Promise<void> {
    for (const [id, { scope }] of this.#started) {
      if (contactId !== undefined && id !== contactId) continue;
      this.#started.delete(id);
      const stopping: Promise<void> = scope.close().finally(() => this.#stopping.delete(stopping));
      this.#stopping.add(stopping);
    }
    if (this.#listening && ![...this.#started.values()].some(({ role }) => role === 'server')) {
      this.#listening.abort();
      this.#listening = undefined;
      this.radio.advertise(undefined);
    }
    await Promise.all(this.#stopping);
  }

  #listen(): void {
    if (this.#listening) return;
    const listening = new AbortController();
    const admits = (peer: Address): boolean =>
      this.#served < MAX_CHANNELS_SERVED && this.#serverFor(peer) !== undefined;
    const onChannel = (channel: Channel): void => {
      const [id, started] = this.#serverFor(channel.peer) as [string, Started];
      started.scope.spawn((signal) =>
        this.#serve(id, started, channel, signal).catch((error) => this.#log.warn(messageOf(error))),
      );
    };
    this.radio.listen({ ...this.#channelOptions, admits }, onChannel, listening.signal);
    this.radio.advertise({ name: 'bpble' });
    this.#listening = listening;
  }

  /** A contact that lists the peer comes before one that takes anyone. */
  #serverFor(peer: Address): [string, Started] | undefined {
    const servers = [...this.#started].filter(([, { role }]) => role === 'server');
    return (
      servers.find(([, { peers }]) => peers.some(({ mac }) => mac === peer.mac)) ??
      servers.find(([, { peers }]) => peers.length === 0)
    );
  }

  async #dial(id: string, started: Started, peer: Address, signal: AbortSignal): Promise<void> {
    const backoff = new Backoff(100, 8000);
    const interval = this.options.riot ? RIOT.interval : undefined;
    for (let reported = ''; ; await sleep(backoff.next(), signal)) {
      try {
        const channel = await this.radio.connect(peer, { ...this.#channelOptions, interval, signal });
        const opened = performance.now();
        reported = '';
        await this.#serve(id, started, channel, signal);
        if (performance.now() - opened >= STABLE_MS) backoff.reset();
      } catch (error) {
        signal.throwIfAborted();
        // The same failure again is no news.
        const message = `contact ${id}: ${messageOf(error)}; dialling again`;
        this.#log[message === reported ? 'debug' : 'info'](message);
        reported = message;
      }
    }
  }

  async #serve(id: string, started: Started, channel: Channel, signal: AbortSignal): Promise<void> {
    const { riot = false, stopTimeout = DEFAULTS.stopTimeout } = this.options;
    const name = formatAddress(channel.peer);
    const port = this.agent.attach(id, {
      name,
      maxBundle: channel.peerMtu,
      takesFragments: !riot,
      objection: (head) => this.objection(head),
      details: () => ({ mtu: channel.peerMtu, ...channel.quality() }),
    });
    const count = (change: number): void => {
      started.links += change;
      if (this.#managesState) this.agent.setLinked(id, started.links > 0);
    };
    this.#log.info(`contact ${id}: link to ${name} is up`);
    count(1);
    this.#served++;
    const options = {
      pace: this.options.pace ?? (riot ? RIOT.pace : 0),
      stopTimeout,
      onDown: (cause: unknown) => {
        this.#log.info(`contact ${id}: link to ${name} is down (${messageOf(cause)})`);
        count(-1);
      },
      onAbandoned: () =>
        this.#log.warn(`contact ${id}: bundles from ${name} were dropped, as the store could not take them`),
    };
    await carryRaw(channel, port, options, signal).finally(() => this.#served--);
  }
}
