import { Agent } from '../agent/agent.js';
import { isLocal } from '../agent/dispatch.js';
import { breadthFor } from '../agent/routing.js';
import { InputError } from '../base/errors.js';
import { silentLogger } from '../base/log.js';
import { Scope } from '../base/scope.js';
import { sleep } from '../base/wait.js';
import { formatAddress, parseAddress } from '../ble/address.js';
import type { Radio } from '../ble/radio.js';
import type { Head } from '../bundle/bundle.js';
import { isNull, nodeOf, parseEid } from '../bundle/eid.js';
import { BleCla } from '../cla/ble.js';
import { Store } from '../store/store.js';
import { openRadio, parseAdapter } from './adapter.js';
import { nodeFolder } from './folder.js';
import { NODE_OPTIONS, validated } from './requests.js';
import type { ContactOptions, ContactStatus, Neighbour, NodeOptions, NodeStatus } from './types.js';

const DEFAULT_QUOTA = 2 ** 30;
const DEFAULT_MAX_BUNDLE = 256 * 2 ** 20;
const MAX_NEIGHBOURS = 1024;

/** A running node: its store, agent, radio and CLA, put together. */
export class Runtime {
  readonly #cla: BleCla | undefined;

  private constructor(
    readonly agent: Agent,
    private readonly radio: Radio | undefined,
    options: NodeOptions,
  ) {
    this.#cla =
      radio && options.mode ? new BleCla(agent, radio, { ...options, riot: options.mode === 'riot' }) : undefined;
    this.#cla?.manageState(options.manageState ?? false);
  }

  static async open(options: NodeOptions): Promise<Runtime> {
    validated(NODE_OPTIONS, options);
    const { quota = DEFAULT_QUOTA, maxBundle = DEFAULT_MAX_BUNDLE, log = silentLogger } = options;
    const { clock = 'auto', strict = false, reports = false } = options;
    const nodeId = nodeOf(parseEid(options.id));
    if (isNull(nodeId))
      throw new InputError('BAD_EID', `${options.id} is the null endpoint; choose a node ID such as ipn:1.0`);
    const transport = parseAdapter(options.adapter);
    const store = new Store(nodeFolder(options.dir), { quota, maxBundle });
    let agent: Agent | undefined;
    try {
      agent = new Agent(store, { nodeId, clock, strict, reports, log });
      return new Runtime(agent, transport && (await openRadio(transport, store.db, options)), options);
    } catch (error) {
      await (agent ?? store.db).close();
      throw error;
    }
  }

  get cla(): BleCla {
    this.#demandRadio();
    if (this.#cla) return this.#cla;
    throw new InputError('NO_MODE', 'a link needs a wire mode; run the node with --raw or --riot');
  }

  status(): NodeStatus {
    const { nodeId, store, clock, contacts, counters } = this.agent;
    return {
      id: nodeId,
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
      role: this.#cla?.roleOf(id),
      addresses: [...addresses],
      reaches: reaches.map(({ text }) => text),
      windows: windows.map(({ text }) => text),
      links: this.agent.portsOf(id).map(({ peer, totals }) => ({ peer: peer.name, ...totals, ...peer.details() })),
    };
  }

  /** Tells a sender at once that no contact will take its bundle as things stand. */
  warningFor(head: Head): string | undefined {
    const { agent } = this;
    const { destination } = head.primary;
    const objection = isLocal(agent, destination) ? undefined : this.#cla?.objection(head);
    const reached =
      objection && agent.contacts.list().some((contact) => breadthFor(contact, destination) !== undefined);
    return reached ? `it is stored but will not be sent: ${objection}` : undefined;
  }

  addContact({ id, role, address = [], reaches = [], windows = [] }: ContactOptions): void {
    const addresses = [address].flat();
    for (const text of addresses) parseAddress(text);
    const { contacts } = this.agent;
    contacts.setUp({ id, addresses, reaches: reaches.length > 0 ? reaches : ['*'], windows });
    try {
      if (role) this.cla.start(id, role);
    } catch (error) {
      contacts.tearDown(id);
      throw error;
    }
  }

  /** Ends the contact's link, stops it if it is started, and tears it down. */
  async removeContact(id: string): Promise<void> {
    const { contacts } = this.agent;
    contacts.get(id);
    await this.#cla?.stop(id);
    if (contacts.get(id).state === 'started') contacts.stop(id);
    contacts.tearDown(id);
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
    // Closing the radio ends links that the controller is too stuck to end itself.
    await Promise.all([this.#cla?.stop(), this.radio?.close()]);
    await this.agent.close();
  }

  #demandRadio(): Radio {
    if (!this.radio)
      throw new InputError('NO_RADIO', 'this node has no radio; run it with an --adapter other than none');
    return this.radio;
  }
}
