import type { Agent } from '../agent/agent.js';
import type { Radio } from '../ble/radio.js';
import type { Head } from '../bundle/bundle.js';
import { Beacon, sessionAdvertisement } from '../cla/beacon.js';
import { BleCla, DEFAULT_STOP_TIMEOUT, type Role } from '../cla/ble.js';
import { Discovery } from '../cla/discovery.js';
import { findPartner, type PairingParts } from '../cla/pairing.js';
import { SessionWire } from '../cla/session-wire.js';
import type { Candidate, Sessions } from '../cla/sessions.js';
import { TermReason } from '../cla/tcpcl/messages.js';
import type { NodeOptions, WireMode } from './types.js';

/** A node's BLE links: a CLA for each wire mode, all on one radio, and discovery. */
export class Links {
  readonly #clas: Record<WireMode, BleCla>;
  readonly #modes = new Map<string, WireMode>();
  readonly #parts: PairingParts;
  readonly #discovery: Discovery | undefined;

  constructor(agent: Agent, radio: Radio, sessions: Sessions, options: NodeOptions) {
    const { mode: own = 'session', stopTimeout = DEFAULT_STOP_TIMEOUT, pace, riotService, psm, mtu } = options;
    const { nodeId, log } = agent;
    const beacon = new Beacon(radio);
    const channel = (mode: WireMode): Pick<NodeOptions, 'psm' | 'mtu'> => (mode === own ? { psm, mtu } : {});
    const { psm: sessionPsm, mtu: sessionMtu } = channel('session');
    const wire = new SessionWire(sessions, sessionPsm, sessionMtu);
    const shared = { stopTimeout, congestion: options.congestion, pace, riotService, beacon, log };
    this.#clas = {
      session: new BleCla(agent, radio, {
        ...shared,
        wire,
        advertisement: sessionAdvertisement(nodeId, wire.psm),
      }),
      raw: new BleCla(agent, radio, { ...shared, ...channel('raw') }),
      riot: new BleCla(agent, radio, { ...shared, ...channel('riot'), riot: true }),
    };
    this.#parts = { radio, wire, cla: this.#clas.session, beacon, log };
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
      this.#parts.wire.sessions.live.get(contactId)?.end(TermReason.Busy, 'its contact was removed');
    await this.stop(contactId);
  }

  findPartner(signal: AbortSignal): Promise<Candidate> {
    return findPartner(this.#parts, signal);
  }

  dialAgain(): void {
    this.#clas.session.dialAgain();
    this.#discovery?.dialAgain();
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
