import { setMaxListeners } from 'node:events';
import { ByteQueue, Writer } from '../../base/bytes.js';
import { ignore, untilAborted } from '../../base/wait.js';
import type { Address } from '../address.js';
import { type Bearer, Cid } from '../l2cap/bearer.js';
import type { LinkQuality } from '../radio.js';
import type { AclScheduler } from './acl.js';
import { Boundary, Op, SHORTEST_DATA_LENGTH, Status } from './codes.js';
import type { CommandQueue } from './commands.js';
import { type ConnectionParameters, encodeWithEventLength } from './parameters.js';

const L2CAP_HEADER = 4;
/** A peer that asks faster than it lets us answer loses the link. */
const MAX_UNSENT_ANSWERS = 256;
const LONGEST_IDLE_PDU = 48;

/** One LE connection: it frames outgoing PDUs and recombines incoming ones. */
export class Link implements Bearer {
  readonly #life = new AbortController();
  readonly #partial = new ByteQueue();
  #leaving = false;
  #peerChose = false;
  readonly closed: AbortSignal = this.#life.signal;
  readonly quality: LinkQuality = { phy: '1M', dataLength: SHORTEST_DATA_LENGTH };
  /** Runs for each PDU, in either direction, that is more than a keep-alive or a credit. */
  onUse: () => void = ignore;
  onPdu: (cid: number, payload: Buffer) => void = ignore;

  constructor(
    readonly handle: number,
    readonly peer: Address,
    readonly central: boolean,
    private readonly commands: CommandQueue,
    private readonly acl: AclScheduler,
  ) {
    setMaxListeners(0, this.closed);
    acl.open(handle);
  }

  /** Whether we have asked for the link to end. */
  get leaving(): boolean {
    return this.#leaving;
  }

  get hasBacklog(): boolean {
    return this.acl.hasBacklog(this.handle);
  }

  send(cid: number, payload: Buffer, completed?: () => void): void {
    // The controller may already have given this handle to another link.
    if (this.closed.aborted) return;
    if (this.acl.urgentBacklog(this.handle) >= MAX_UNSENT_ANSWERS) {
      void this.disconnect();
      return;
    }
    if (payload.length > LONGEST_IDLE_PDU) this.onUse();
    const pdu = Buffer.allocUnsafe(L2CAP_HEADER + payload.length);
    pdu.writeUInt16LE(payload.length, 0);
    pdu.writeUInt16LE(cid, 2);
    pdu.set(payload, L2CAP_HEADER);
    this.acl.enqueue(this.handle, pdu, cid < Cid.FirstDynamic, completed);
  }

  discard(cid: number): void {
    if (!this.closed.aborted) this.acl.discard(this.handle, (pdu) => pdu.readUInt16LE(2) === cid);
  }

  /** Runs a command whose parameters start with this link's handle. */
  command(opcode: number, rest: Writer = new Writer()): ReturnType<CommandQueue['run']> {
    if (this.closed.aborted) return Promise.reject(this.closed.reason);
    return this.commands.run(opcode, new Writer().le16(this.handle).bytes(rest.done()).done());
  }

  /** Grants the peer's request. */
  update(parameters: ConnectionParameters): void {
    this.#peerChose = true;
    this.#request(parameters);
  }

  /** Asks for parameters of our own choice, unless the peer has made one. */
  prefer(parameters: ConnectionParameters): void {
    if (!this.#peerChose) this.#request(parameters);
  }

  #request(parameters: ConnectionParameters): void {
    this.command(Op.LeConnectionUpdate, new Writer().bytes(encodeWithEventLength(parameters))).catch(ignore);
  }

  /** Resolves when the link is down. The host's watchdog covers a controller that never says so. */
  disconnect(): Promise<void> {
    if (!this.#leaving) {
      this.#leaving = true;
      this.command(Op.Disconnect, new Writer().u8(Status.RemoteUserTerminated)).catch(() => {
        this.#leaving = false;
      });
    }
    return untilAborted(this.closed);
  }

  received(boundary: number, data: Buffer): void {
    // Some controllers pass on the link layer's empty packets.
    if (data.length === 0) return;
    const partial = this.#partial;
    const continuing = boundary === Boundary.Continuing;
    if (continuing !== partial.length > 0) {
      this.#garbled();
      return;
    }
    partial.push(data);
    if (partial.length < L2CAP_HEADER) return;
    const length = L2CAP_HEADER + partial.peek(2).readUInt16LE();
    if (partial.length > length) this.#garbled();
    if (partial.length !== length) return;
    const pdu = partial.take();
    if (length > L2CAP_HEADER + LONGEST_IDLE_PDU) this.onUse();
    this.onPdu(pdu.readUInt16LE(2), pdu.subarray(L2CAP_HEADER));
  }

  dropped(cause: Error): void {
    this.acl.close(this.handle);
    this.#life.abort(cause);
  }

  /** A missing fragment is a hole in some channel's data, so nothing after it can be trusted. */
  #garbled(): void {
    this.#partial.take();
    this.onPdu = ignore;
    void this.disconnect();
  }
}
