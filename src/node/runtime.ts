import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Agent } from '../agent/agent.js';
import { isLocal } from '../agent/dispatch.js';
import { reaches } from '../agent/routing.js';
import { InputError, messageOf } from '../base/errors.js';
import { silentLogger } from '../base/log.js';
import { Scope } from '../base/scope.js';
import { ignore, sleep, within } from '../base/wait.js';
import { formatAddress, parseAddress } from '../ble/address.js';
import type { Radio } from '../ble/radio.js';
import type { Head } from '../bundle/bundle.js';
import { parseNodeId } from '../bundle/eid.js';
import { DEFAULT_STOP_TIMEOUT } from '../cla/ble.js';
import { Sessions } from '../cla/sessions.js';
import { Store } from '../store/store.js';
import { Gate } from '../trust/gate.js';
import { lastNodeId, loadIdentity } from '../trust/identity.js';
import { type TrustedPeer, TrustList } from '../trust/trust-list.js';
import { openRadio, parseAdapter } from './adapter.js';
import { nodeFolder } from './folder.js';
import { keepContact, keptContacts, keptMac } from './kept.js';
import { Links } from './links.js';
import { NODE_OPTIONS } from './requests.js';
import type { ContactOptions, ContactStatus, Neighbour, NodeOptions, NodeStatus } from './types.js';
import { validated } from './validation.js';

const DEFAULT_QUOTA = 2 ** 30;
const DEFAULT_MAX_BUNDLE = 256 * 2 ** 20;
const FAREWELL_MS = 500;
const MAX_NEIGHBOURS = 1024;

/** A running node: its store, agent, radio and CLA, put together. */
export class Runtime {
  readonly #links: Links | undefined;
  readonly #sessions: Sessions;
  /** The kept contacts that have not been added again since the start. Undefined for a node that keeps none. */
  #restored: Set<string> | undefined;

  private constructor(
    readonly agent: Agent,
    readonly gate: Gate,
    private readonly radio: Radio | undefined,
    private readonly options: NodeOptions,
  ) {
    const { stopTimeout = DEFAULT_STOP_TIMEOUT, congestion } = options;
    const { nodeId, store } = agent;
    this.#sessions = new Sessions({
      nodeId,
      gate,
      stance: () => agent.stance(),
      maxBundle: store.limits.maxBundle,
      stopTimeout,
      congestion,
    });
    this.#links = radio && new Links(agent, radio, this.#sessions, options);
  }

  /** A daemon gives the contacts that it is configured with. Those added later are then kept in the store. */
  static async open(options: NodeOptions, configured?: ContactOptions[]): Promise<Runtime> {
    validated(NODE_OPTIONS, options);
    const { quota = DEFAULT_QUOTA, maxBundle = DEFAULT_MAX_BUNDLE, peerQuota, log = silentLogger } = options;
    const { clock = 'auto', strict = false, reports = false, open = false, carry } = options;
    const dir = nodeFolder(options.dir);
    const id = options.id ?? lastNodeId(dir);
    if (id === undefined) throw new InputError('BAD_EID', 'this node has no ID yet; give one, like --id ipn:1.0');
    const nodeId = parseNodeId(id);
    const keys = options.keys ?? [join(dir, 'keys.toml')].find(existsSync);
    const rules = keys === undefined ? [] : (await import('./key-file.js')).readKeyFile(keys, log);
    const adapter = parseAdapter(options.adapter);
    if (options.discover && (!adapter || (options.mode ?? 'session') !== 'session')) {
      throw new InputError(
        'BAD_VALUE',
        'discovery needs a radio and session mode; add raw peers with `contact add --raw`',
      );
    }
    const store = new Store(dir, { quota, maxBundle, peerQuota });
    let agent: Agent | undefined;
    let radio: Radio | undefined;
    let runtime: Runtime | undefined;
    try {
      agent = new Agent(store, { nodeId, clock, strict, reports, carry, rules, log });
      const gate = new Gate(await loadIdentity(dir, nodeId), new TrustList(dir), open);
      const kept = configured
        ? keptContacts(store.db).filter(({ id }) => !configured.some((each) => each.id === id))
        : [];
      radio =
        adapter &&
        (await openRadio(adapter, { ...options, log }, [...(configured ?? []), ...(options.backend ? [] : kept)], () =>
          keptMac(store.db),
        ));
      runtime = new Runtime(agent, gate, radio, options);
      if (configured) runtime.#restore(configured, kept);
      return runtime;
    } catch (error) {
      if (!runtime) await radio?.close();
      await (runtime ?? agent ?? store.db).close();
      throw error;
    }
  }

  get links(): Links {
    this.#demandRadio();
    return this.#links as Links;
  }

  status(): NodeStatus {
    const { nodeId, store, clock, contacts, counters } = this.agent;
    return {
      id: nodeId,
      fingerprint: this.gate.identity.fingerprint,
      adapter: this.options.adapter ?? 'hci0',
      backend: this.radio?.backend,
      abilities: this.radio?.abilities,
      address: this.radio?.address?.mac,
      addressType: this.radio?.address?.type,
      stored: store.count,
      storedBytes: store.bytes,
      quota: store.limits.quota,
      clockTrusted: clock.dtnTime() !== undefined,
      contacts: contacts.list().map(({ id }) => this.contactStatus(id)),
      counters: { ...counters.values },
    };
  }

  contactStatus(id: string): ContactStatus {
    const { state, addresses, reaches, windows } = this.agent.contacts.get(id);
    return {
      id,
      state,
      role: this.#links?.roleOf(id),
      addresses: [...addresses],
      reaches: reaches.map(({ text }) => text),
      windows: windows.map(({ text }) => text),
      links: this.agent.portsOf(id).map(({ peer, traffic, learned }) => ({
        peer: peer.name,
        ...traffic.summary(),
        drops: this.agent.drops.get(peer.name) ?? 0,
        learned: learned.map(({ pattern }) => pattern.text),
        ...peer.details(),
      })),
    };
  }

  /** Tells a sender at once that no contact will take its bundle as things stand. */
  warningFor(head: Head): string | undefined {
    const { agent } = this;
    const { destination } = head.primary;
    const contacts = isLocal(agent, destination) ? [] : agent.contacts.list();
    const able = contacts.filter(
      (contact) => reaches(contact, destination) || agent.router.leadsTo(contact, destination),
    );
    const objections = able.map(({ id }) => this.#links?.objection(id, head));
    return objections.length > 0 && objections.every(Boolean)
      ? `it is stored but will not be sent: ${objections[0]}`
      : undefined;
  }

  /** A script that adds its contacts after each start still works: the first add replaces one that was restored. */
  async addContact(contact: ContactOptions): Promise<void> {
    const { id, mode = this.options.mode ?? 'session' } = contact;
    if (this.#restored?.has(id)) await this.removeContact(id);
    this.#setUp(contact);
    if (this.#restored) await keepContact(this.agent.store.db, id, { ...contact, mode });
  }

  #restore(configured: ContactOptions[], kept: ContactOptions[]): void {
    for (const contact of configured) this.#setUp(contact);
    this.#restored = new Set(kept.map(({ id }) => id));
    for (const contact of kept) {
      try {
        this.#setUp(contact);
      } catch (error) {
        this.agent.log.warn(`contact ${contact.id} is kept, but not set up: ${messageOf(error)}`);
      }
    }
  }

  #setUp({
    id,
    role,
    mode = this.options.mode ?? 'session',
    address = [],
    reaches = [],
    windows = [],
  }: ContactOptions): void {
    const addresses = [address].flat();
    for (const text of addresses) parseAddress(text);
    const { contacts } = this.agent;
    contacts.setUp({ id, addresses, reaches: reaches.length > 0 || mode === 'session' ? reaches : ['*'], windows });
    try {
      this.#links?.assign(id, mode);
      if (role) this.links.start(id, role);
    } catch (error) {
      contacts.tearDown(id);
      throw error;
    }
  }

  /** Ends the contact's link, stops it if it is started, and tears it down. */
  async removeContact(id: string): Promise<void> {
    const { contacts } = this.agent;
    const restored = this.#restored?.delete(id);
    const contact = restored ? contacts.list().find((each) => each.id === id) : contacts.get(id);
    await Promise.all([this.#links?.remove(id), this.#restored && keepContact(this.agent.store.db, id)]);
    // A discovered contact goes by itself with its link.
    if (!contact || !contacts.list().includes(contact)) return;
    if (contacts.get(id).state === 'started') contacts.stop(id);
    contacts.tearDown(id);
  }

  /** Makes a change to the trust list take effect on the links. */
  changeTrust(change: (list: TrustList) => TrustedPeer): TrustedPeer {
    const peer = change(this.gate.trusted);
    this.#sessions.reviewTrust();
    this.#links?.dialAgain();
    return peer;
  }

  async scan(duration: number, signal: AbortSignal): Promise<Neighbour[]> {
    const found = new Map<string, Neighbour>();
    const radio = this.#demandRadio();
    const scope = new Scope(signal);
    radio.scan(({ address, rssi, name, connectable }) => {
      if (found.size >= MAX_NEIGHBOURS) return;
      found.set(formatAddress(address), { address: address.mac, addressType: address.type, rssi, name, connectable });
    }, scope.signal);
    await sleep(duration, signal).finally(() => scope.close());
    return [...found.values()].sort((a, b) => b.rssi - a.rssi);
  }

  async close(): Promise<void> {
    // Sessions get a moment to end politely. Closing the radio then ends links that are stuck.
    const stopped = this.#links?.close() ?? Promise.resolve();
    await within(stopped, FAREWELL_MS, () => new Error()).catch(ignore);
    await Promise.all([stopped, this.radio?.close()]);
    await this.agent.close();
  }

  #demandRadio(): Radio {
    if (!this.radio)
      throw new InputError('NO_RADIO', 'this node has no radio; run it with an --adapter other than none');
    return this.radio;
  }
}
