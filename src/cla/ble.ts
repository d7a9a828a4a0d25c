import { InputError, messageOf } from '../base/errors.js';
import { type Logger, silentLogger } from '../base/log.js';
import { Scope } from '../base/scope.js';
import { Backoff, onAbort, Wakeup } from '../base/wait.js';
import { type Address, formatAddress, parseAddress } from '../ble/address.js';
import type { Advertisement, Channel, Radio } from '../ble/radio.js';
import type { Head } from '../bundle/bundle.js';
import { Beacon, RAW_ADVERTISEMENT } from './beacon.js';
import type { ClaAgent, Peer, Port } from './port.js';
import { type RawSettings, rawWire } from './raw.js';
import { RIOT } from './riot.js';
import type { Wire } from './wire.js';

export type Role = 'client' | 'server';

export interface BleClaOptions extends RawSettings {
  /** The longest that `stop` takes, in ms. Default 10 s. */
  stopTimeout?: number | undefined;
  /** Another wire mode than raw, and what its servers advertise. */
  wire?: Wire;
  advertisement?: Advertisement;
  /** Needed when several CLAs share the radio. */
  beacon?: Beacon;
  log?: Logger | undefined;
}

export const DEFAULT_STOP_TIMEOUT = 10_000;
/** A link that lasted this long was a success, and the next dial follows at once. */
const STABLE_MS = 1000;
/** Closed channels whose last bundles still wait for room in the store count too. */
const MAX_CHANNELS_SERVED = 32;

interface Started {
  role: Role;
  peers: Address[];
  scope: Scope;
}

/** The BLE convergence-layer adapter: the links of contacts, in one wire mode. */
export class BleCla {
  readonly #started = new Map<string, Started>();
  /** Open links by contact. One that is still closing may overlap those of the next `start`. */
  readonly #links = new Map<string, number>();
  readonly #stopping = new Set<Promise<void>>();
  readonly #log: Logger;
  readonly #wire: Wire;
  readonly #beacon: Beacon;
  readonly #others = new Set<(channel: Channel) => void>();
  readonly #redial = new Wakeup();
  #listening: AbortController | undefined;
  #managesState = false;
  #served = 0;

  constructor(
    private readonly agent: ClaAgent,
    private readonly radio: Radio,
    private readonly options: BleClaOptions = {},
  ) {
    this.#log = options.log ?? silentLogger;
    const stopTimeout = options.stopTimeout ?? DEFAULT_STOP_TIMEOUT;
    this.#wire = options.wire ?? rawWire({ ...options, stopTimeout, log: this.#log });
    this.#beacon = options.beacon ?? new Beacon(radio);
  }

  /** Lets the CLA start a contact when its channel opens, and stop it when that closes. */
  manageState(on: boolean): void {
    this.#managesState = on;
    if (on) for (const id of this.#started.keys()) this.agent.setLinked(id, this.#links.has(id));
  }

  /** Why no peer of this CLA may be sent a bundle, if so. */
  objection(head: Head): string | undefined {
    return this.#wire.objection?.(head);
  }

  roleOf(contactId: string): Role | undefined {
    return this.#started.get(contactId)?.role;
  }

  /**
   * A client dials the contact's address, again and again. A server advertises, and accepts the
   * contact's addresses, or anyone if it has none. False if the contact was already started here.
   */
  start(contactId: string, role: Role): boolean {
    if (role !== 'client' && role !== 'server')
      throw new InputError('BAD_VALUE', `"${role}" is not a role; write client or server`);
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
    this.radio.check(this.#wire);
    const started = { role, peers, scope: new Scope() };
    this.#started.set(contactId, started);
    try {
      if (role === 'client' && peer) started.scope.spawn((signal) => this.#dial(contactId, started, peer, signal));
      else this.#reviewListener();
    } catch (error) {
      this.#started.delete(contactId);
      throw error;
    }
    if (this.options.riot && role === 'server' && this.radio.address?.type === 'public')
      this.#log.warn(`contact ${contactId}: a RIOT client dials only random addresses; run with --riot or --address`);
    const { mtu } = this.#wire;
    if (this.options.riot && mtu < RIOT.mtu)
      this.#log.warn(`contact ${contactId}: RIOT silently loses bundles above our MTU of ${mtu}; offer ${RIOT.mtu}`);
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
    this.#reviewListener();
    await Promise.all(this.#stopping);
  }

  /** Cuts short the pauses between dials. */
  dialAgain(): void {
    this.#redial.notify();
  }

  /** Passes on the channels that no contact takes, until the signal aborts. The first to ask has them. */
  acceptOthers(onChannel: (channel: Channel) => void, signal: AbortSignal): void {
    this.#others.add(onChannel);
    onAbort(signal, () => {
      this.#others.delete(onChannel);
      this.#reviewListener();
    });
    this.#reviewListener();
  }

  #reviewListener(): void {
    const wanted = this.#others.size > 0 || [...this.#started.values()].some(({ role }) => role === 'server');
    if (wanted === (this.#listening !== undefined)) return;
    const listening = wanted ? new AbortController() : undefined;
    if (listening) {
      const { psm, mtu } = this.#wire;
      const admits = (peer: Address): boolean =>
        this.#served < MAX_CHANNELS_SERVED && (this.#others.size > 0 || this.#serverFor(peer) !== undefined);
      this.radio.listen({ psm, mtu, admits }, (channel) => this.#accepted(channel), listening.signal);
    }
    this.#listening?.abort();
    this.#listening = listening;
    this.#beacon.set(this, wanted ? (this.options.advertisement ?? RAW_ADVERTISEMENT) : undefined);
  }

  #accepted(channel: Channel): void {
    const [id, started] = this.#serverFor(channel.peer) ?? [];
    if (id === undefined || !started) [...this.#others][0]?.(channel);
    else
      started.scope.spawn((signal) =>
        this.#serve(id, started, channel, signal).catch((error) => this.#log.warn(messageOf(error))),
      );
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
    const { psm, mtu } = this.#wire;
    const interval = this.options.riot ? RIOT.interval : undefined;
    for (let reported = ''; ; await this.#redial.wait(signal, backoff.next())) {
      try {
        if (this.#wire.serves?.(peer.mac)) continue;
        const channel = await this.radio.connect(peer, { psm, mtu, interval, signal });
        reported = '';
        if (await this.#serve(id, started, channel, signal)) backoff.reset();
      } catch (error) {
        signal.throwIfAborted();
        // The same failure again is no news.
        const message = `contact ${id}: ${messageOf(error)}; dialling again`;
        this.#log[message === reported ? 'debug' : 'info'](message);
        reported = message;
      }
    }
  }

  /** True if the link did some good: it carried a bundle, or it lasted. */
  async #serve(id: string, started: Started, channel: Channel, signal: AbortSignal): Promise<boolean> {
    const address = formatAddress(channel.peer);
    const opened = performance.now();
    let port: Port | undefined;
    const count = (change: number): void => {
      const links = (this.#links.get(id) ?? 0) + change;
      if (links > 0) this.#links.set(id, links);
      else this.#links.delete(id);
      if (this.#managesState) this.agent.setLinked(id, links > 0);
    };
    const up = (peer: Peer): Port => {
      port = this.agent.attach(id, peer);
      this.#log.info(`contact ${id}: link to ${peer.name} is up`);
      count(1);
      return port;
    };
    const down = (cause: unknown): void => {
      this.#log.info(`contact ${id}: link to ${address} is down (${messageOf(cause)})`);
      if (port) count(-1);
    };
    this.#served++;
    await this.#wire
      .carry(channel, { dialled: started.role === 'client', up, down }, signal)
      .finally(() => this.#served--);
    return port !== undefined && (port.lastTraffic !== undefined || performance.now() - opened >= STABLE_MS);
  }
}
