import type { Agent } from '../agent/agent.js';
import type { Radio } from '../ble/radio.js';
import type { Head } from '../bundle/bundle.js';
import { Beacon, sessionAdvertisement } from '../cla/beacon.js';
import { BleCla, DEFAULT_STOP_TIMEOUT, type Role } from '../cla/ble.js';
import { Discovery } from '../cla/discovery.js';
import { SessionWire } from '../cla/session-wire.js';
import { TermReason } from '../cla/tcpcl/messages.js';
import type { NodeOptions, WireMode } from './types.js';

/** A node's BLE links: a CLA for each wire mode, all on one radio, and discovery. */
export class Links {
  readonly #clas: Record<WireMode, BleCla>;
  readonly #modes = new Map<string, WireMode>();
  readonly #sessions: SessionWire;
  readonly #discovery: Discovery | undefined;

  constructor(agent: Agent, radio: Radio, options: NodeOptions) {
    const {
      mode: own = 'session',
      open = false,
      stopTimeout = DEFAULT_STOP_TIMEOUT,
      pace,
      riotService,
      psm,
      mtu,
    } = options;
    const { nodeId, log } = agent;
    const beacon = new Beacon(radio);
    const channel = (mode: WireMode): Pick<NodeOptions, 'psm' | 'mtu'> => (mode === own ? { psm, mtu } : {});
    const { maxBundle } = agent.store.limits;
    const wire = new SessionWire({
      nodeId,
      open,
      stance: () => agent.stance(),
      maxBundle,
      stopTimeout,
      ...channel('session'),
    });
    const shared = { stopTimeout, pace, riotService, beacon, log };
    this.#sessions = wire;
    this.#clas = {
      session: new BleCla(agent, radio, {
        ...shared,
        wire,
        advertisement: sessionAdvertisement(nodeId, wire.psm, false),
      }),
      raw: new BleCla(agent, radio, { ...shared, ...channel('raw') }),
      riot: new BleCla(agent, radio, { ...shared, ...channel('riot'), riot: true }),
    };
    this.manageState(options.manageState ?? false);
    this.#discovery = options.discover ? new Discovery(agent, radio, wire, beacon, this.#clas.session, log) : undefined;
  }

  assign(contactId: string, mode: WireMode): void {
    this.#modes.set(contactId, mode);
  }

  start(contactId: string, role: Role): boolean {
    return this.#claOf(contactId).start(contactId, role);
  }

  async stop(contactId?: string): Promise<void> {
    await Promise.all(Object.values(this.#clas).map((cla) => cla.stop(contactId)));
  }

  /** Ends a contact's link, a discovered one's too. */
  async remove(contactId: string): Promise<void> {
    if (!this.#modes.delete(contactId))
      this.#sessions.sessions.get(contactId)?.end(TermReason.Busy, 'its contact was removed');
    await this.stop(contactId);
  }

  manageState(on: boolean): void {
    for (const cla of Object.values(this.#clas)) cla.manageState(on);
  }

  roleOf(contactId: string): Role | undefined {
    return this.#claOf(contactId).roleOf(contactId);
  }

  objection(contactId: string, head: Head): string | undefined {
    return this.#claOf(contactId).objection(head);
  }

  async close(): Promise<void> {
    await Promise.all([this.#discovery?.stop(), this.stop()]);
  }

  #claOf(contactId: string): BleCla {
    return this.#clas[this.#modes.get(contactId) ?? 'session'];
  }
}
