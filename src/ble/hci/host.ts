import { EventEmitter } from 'node:events';
import { EMPTY, Reader, TruncatedError, Writer } from '../../base/bytes.js';
import { type Clock, every } from '../../base/clock.js';
import { LinkError } from '../../base/errors.js';
import { hex } from '../../base/log.js';
import { ignore, onAbort, within } from '../../base/wait.js';
import { type Address, addressFromWire, sameAddress } from '../address.js';
import { AclScheduler } from './acl.js';
import {
  Event,
  HANDLE_MASK,
  hasBit,
  INTERVAL_UNIT_MS,
  LeEvent,
  LeFeature,
  LONGEST_DATA_LENGTH,
  LONGEST_PACKET_TIME,
  Op,
  PacketType,
  PhyBit,
  Role,
  Status,
} from './codes.js';
import { CommandQueue, HciError, hasStatus } from './commands.js';
import { Link } from './link.js';
import { encodeWithEventLength, readParameters } from './parameters.js';
import { type ControllerInfo, type OwnAddress, setUpController } from './setup.js';
import type { HciTransport, OpenTransport } from './transport/transport.js';

/** How often the controller is asked something, which is how its silence is noticed. */
const PROBE_MS = 2000;
const FAREWELL_MS = 300;
const PHYS = { 1: '1M', 2: '2M', 3: 'coded' } as const;
const RSSI_UNAVAILABLE = 127;

export interface AdvertisingReport {
  type: number;
  address: Address;
  data: Buffer;
  rssi: number;
}

interface HostEvents {
  link: [Link];
  connectFailed: [HciError];
  report: [AdvertisingReport];
}

/** The HCI host for one life of a controller, from its reset to its first fault. */
export class HciHost extends EventEmitter<HostEvents> {
  readonly #life = new AbortController();
  readonly #acl = new AclScheduler((packet) => this.#send(packet));
  #transport: HciTransport | undefined;
  #features = EMPTY;
  /** Aborts, with the cause, on a fault or on `close`. */
  readonly closed: AbortSignal = this.#life.signal;
  readonly links = new Map<number, Link>();
  readonly commands: CommandQueue;

  constructor(readonly clock: Clock) {
    super();
    this.commands = new CommandQueue(
      (packet) => this.#send(packet),
      (error) => this.fail(error),
      clock,
    );
  }

  async open(openTransport: OpenTransport, own: OwnAddress): Promise<ControllerInfo> {
    this.#transport = await openTransport({
      packet: (packet) => this.#receive(packet),
      failed: (error) => this.fail(error),
    });
    const info = await setUpController(this.commands, own);
    this.#features = info.features;
    this.#acl.configure(info.packetLength, info.buffers);
    onAbort(
      this.closed,
      every(this.clock, PROBE_MS, () => this.#probe()),
    );
    return info;
  }

  linkTo(peer: Address): Link | undefined {
    return [...this.links.values()].find((link) => sameAddress(link.peer, peer));
  }

  fail(cause: Error): void {
    if (this.closed.aborted) return;
    this.#life.abort(cause);
    this.commands.close(cause);
    for (const link of this.links.values()) this.#drop(link, cause);
  }

  /** Tells the peers, leaves the controller idle and lets go of it. */
  async close(): Promise<void> {
    const stopped = new LinkError('RADIO_CLOSED', 'the adapter was closed');
    const briefly = (work: Promise<unknown>): Promise<unknown> =>
      within(work, FAREWELL_MS, () => stopped, this.clock).catch(ignore);
    if (this.#transport) {
      await briefly(Promise.all([...this.links.values()].map((link) => link.disconnect())));
      await briefly(this.commands.runLast(Op.Reset, stopped));
    }
    this.fail(stopped);
    const transport = this.#transport;
    this.#transport = undefined;
    await transport?.close();
  }

  #send(packet: Buffer): void {
    if (!this.closed.aborted) this.#transport?.send(packet);
  }

  #probe(): void {
    if (this.links.size === 0) this.commands.run(Op.ReadBdAddr).catch(ignore);
    for (const link of this.links.values()) void this.#readRssi(link);
  }

  async #readRssi(link: Link): Promise<void> {
    const reply = await link.command(Op.ReadRssi).catch((error: unknown) => {
      // The link is gone, and the event that said so was lost.
      if (hasStatus(error, Status.UnknownConnection) && !link.closed.aborted) {
        this.#drop(link, new HciError('the link dropped', Status.UnknownConnection));
      }
    });
    const rssi = reply?.remaining === 3 ? reply.data.readInt8(2) : RSSI_UNAVAILABLE;
    if (rssi !== RSSI_UNAVAILABLE) link.quality.rssi = rssi;
  }

  #receive(packet: Buffer): void {
    if (this.closed.aborted) return;
    try {
      const reader = new Reader(packet);
      const type = reader.u8();
      if (type === PacketType.Event) {
        const code = reader.u8();
        this.#event(code, new Reader(reader.bytes(reader.u8())));
      } else if (type === PacketType.Acl) {
        const header = reader.le16();
        this.links.get(header & HANDLE_MASK)?.received((header >> 12) & 3, reader.bytes(reader.le16()));
      }
    } catch (error) {
      if (!(error instanceof TruncatedError)) throw error;
      this.fail(
        new LinkError('BAD_HCI_PACKET', `the controller sent a short packet: ${packet.toString('hex', 0, 16)}`),
      );
    }
  }

  #event(code: number, reader: Reader): void {
    switch (code) {
      case Event.CommandComplete:
        this.commands.answered(reader.u8(), reader.le16(), reader.bytes());
        break;
      case Event.CommandStatus: {
        const status = reader.bytes(1);
        this.commands.answered(reader.u8(), reader.le16(), status);
        break;
      }
      case Event.CompletedPackets:
        for (let left = reader.u8(); left > 0; left--) this.#acl.completed(reader.le16() & HANDLE_MASK, reader.le16());
        break;
      case Event.DisconnectionComplete: {
        const link = this.#linkOnSuccess(reader);
        if (link) this.#drop(link, new HciError('the link dropped', reader.u8()));
        break;
      }
      case Event.HardwareError:
        this.fail(new LinkError('HARDWARE_ERROR', `the controller reported hardware error ${hex(reader.u8())}`));
        break;
      case Event.DataBufferOverflow:
        this.fail(new LinkError('BUFFER_OVERFLOW', 'the controller dropped data for want of buffers'));
        break;
      case Event.LeMeta:
        this.#leEvent(reader.u8(), reader);
    }
  }

  #leEvent(code: number, reader: Reader): void {
    switch (code) {
      case LeEvent.ConnectionComplete:
        this.#connected(reader);
        break;
      case LeEvent.AdvertisingReport:
        for (let left = reader.u8(); left > 0; left--) {
          this.emit('report', {
            type: reader.u8(),
            address: addressFromWire(reader.u8(), reader.bytes(6)),
            data: Buffer.from(reader.bytes(reader.u8())),
            rssi: reader.bytes(1).readInt8(),
          });
        }
        break;
      case LeEvent.ConnectionUpdateComplete: {
        const link = this.#linkOnSuccess(reader);
        if (link) link.quality.interval = reader.le16() * INTERVAL_UNIT_MS;
        break;
      }
      case LeEvent.PhyUpdateComplete: {
        const link = this.#linkOnSuccess(reader);
        if (link) link.quality.phy = PHYS[reader.u8() as keyof typeof PHYS] ?? '1M';
        break;
      }
      case LeEvent.DataLengthChange: {
        const link = this.#link(reader);
        if (link) link.quality.dataLength = reader.le16();
        break;
      }
      case LeEvent.ParameterRequest: {
        const link = this.#link(reader);
        const wanted = new Writer().bytes(encodeWithEventLength(readParameters(reader)));
        link?.command(Op.LeParameterRequestReply, wanted).catch(ignore);
        break;
      }
      case LeEvent.LongTermKeyRequest:
        this.#link(reader)?.command(Op.LeLongTermKeyNegativeReply).catch(ignore);
    }
  }

  #connected(reader: Reader): void {
    const status = reader.u8();
    if (status !== Status.Success) {
      this.emit('connectFailed', new HciError('the dial failed', status));
      return;
    }
    const handle = reader.le16() & HANDLE_MASK;
    const central = reader.u8() === Role.Central;
    const peer = addressFromWire(reader.u8(), reader.bytes(6));
    const interval = reader.le16() * INTERVAL_UNIT_MS;
    const stale = this.links.get(handle);
    if (stale) this.#drop(stale, new HciError('the link dropped', Status.UnknownConnection));
    const link = new Link(handle, peer, central, this.commands, this.#acl);
    link.quality.interval = interval;
    this.links.set(handle, link);
    this.#speedUp(link);
    void this.#readRssi(link);
    this.emit('link', link);
  }

  /** Asks for the longest packets and the 2M PHY. A link works without either, so a refusal is no fault. */
  #speedUp(link: Link): void {
    if (hasBit(this.#features, LeFeature.DataLength)) {
      link.command(Op.LeSetDataLength, new Writer().le16(LONGEST_DATA_LENGTH, LONGEST_PACKET_TIME)).catch(ignore);
    }
    if (hasBit(this.#features, LeFeature.Phy2M)) {
      link.command(Op.LeSetPhy, new Writer().u8(0, PhyBit.Le2M, PhyBit.Le2M).le16(0)).catch(ignore);
    }
  }

  #link(reader: Reader): Link | undefined {
    return this.links.get(reader.le16() & HANDLE_MASK);
  }

  #linkOnSuccess(reader: Reader): Link | undefined {
    return reader.u8() === Status.Success ? this.#link(reader) : undefined;
  }

  #drop(link: Link, cause: Error): void {
    this.links.delete(link.handle);
    link.dropped(cause);
  }
}
