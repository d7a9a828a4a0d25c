import { ByteQueue, Reader, TruncatedError, Writer } from '../../base/bytes.js';
import { LinkError } from '../../base/errors.js';

/* The messages of TCPCLv4 (RFC 9174, sections 4 to 6). */

export const MessageType = { Segment: 1, Ack: 2, Refuse: 3, Keepalive: 4, Term: 5, Reject: 6, Init: 7 } as const;
export const SegmentFlag = { End: 0x01, Start: 0x02 } as const;
export const TermReason = {
  Unknown: 0,
  IdleTimeout: 1,
  VersionMismatch: 2,
  Busy: 3,
  ContactFailure: 4,
  ResourceExhaustion: 5,
} as const;
export const RefuseReason = {
  Unknown: 0,
  Completed: 1,
  NoResources: 2,
  Retransmit: 3,
  NotAcceptable: 4,
  ExtensionFailure: 5,
  SessionTerminating: 6,
} as const;
export const RejectReason = { TypeUnknown: 1, Unsupported: 2, Unexpected: 3 } as const;
export const TRANSFER_LENGTH_ITEM = 0x0001;
export const SEGMENT_MRU = 256 * 1024;

const CRITICAL = 0x01;
const REPLY = 0x01;
/** A whole segment, and room for its extension items. */
const MAX_MESSAGE = 2 * SEGMENT_MRU;

export interface Item {
  type: number;
  critical: boolean;
  value: Buffer;
}

export interface Init {
  kind: 'Init';
  /** In seconds. */
  keepalive: number;
  segmentMru: number;
  transferMru: number;
  nodeId: string;
  items: Item[];
}

export interface Segment {
  kind: 'Segment';
  flags: number;
  id: bigint;
  items: Item[];
  data: Buffer;
}

export type Message =
  | Init
  | Segment
  | { kind: 'Ack'; flags: number; id: bigint; length: number }
  | { kind: 'Refuse'; reason: number; id: bigint }
  | { kind: 'Keepalive' }
  | { kind: 'Term'; reply: boolean; reason: number }
  | { kind: 'Reject'; reason: number; header: number };

/** What a peer can send. Nothing after an unknown type can be read. */
export type Received = Message | { kind: 'Unknown'; header: number };

function writeItems(writer: Writer, items: Item[]): Writer {
  const all = new Writer();
  for (const { type, critical, value } of items)
    all
      .u8(critical ? CRITICAL : 0)
      .be16(type)
      .be16(value.length)
      .bytes(value);
  return writer.be32(all.done().length).bytes(all.done());
}

function readItems(outer: Reader): Item[] {
  const reader = new Reader(outer.bytes(outer.be32()));
  const items: Item[] = [];
  try {
    while (reader.remaining > 0) {
      items.push({ critical: (reader.u8() & CRITICAL) !== 0, type: reader.be16(), value: reader.bytes(reader.be16()) });
    }
  } catch {
    throw new LinkError('BAD_MESSAGE', 'the peer sent an extension item that overruns its list');
  }
  return items;
}

export function encodeMessage(message: Message): Buffer {
  const writer = new Writer().u8(MessageType[message.kind]);
  switch (message.kind) {
    case 'Init': {
      const nodeId = Buffer.from(message.nodeId);
      writer.be16(message.keepalive).be64(message.segmentMru).be64(message.transferMru);
      return writeItems(writer.be16(nodeId.length).bytes(nodeId), message.items).done();
    }
    case 'Segment':
      writer.u8(message.flags).be64(message.id);
      if (message.flags & SegmentFlag.Start) writeItems(writer, message.items);
      return writer.be64(message.data.length).bytes(message.data).done();
    case 'Ack':
      return writer.u8(message.flags).be64(message.id).be64(message.length).done();
    case 'Refuse':
      return writer.u8(message.reason).be64(message.id).done();
    case 'Term':
      return writer.u8(message.reply ? REPLY : 0, message.reason).done();
    case 'Reject':
      return writer.u8(message.reason, message.header).done();
    case 'Keepalive':
      return writer.done();
  }
}

function readMessage(reader: Reader): Received {
  const header = reader.u8();
  const size = (): number => Number(reader.be64());
  switch (header) {
    case MessageType.Init: {
      const [keepalive, segmentMru, transferMru] = [reader.be16(), size(), size()];
      const nodeId = reader.bytes(reader.be16()).toString();
      return { kind: 'Init', keepalive, segmentMru, transferMru, nodeId, items: readItems(reader) };
    }
    case MessageType.Segment: {
      const [flags, id] = [reader.u8(), reader.be64()];
      const items = flags & SegmentFlag.Start ? readItems(reader) : [];
      return { kind: 'Segment', flags, id, items, data: reader.bytes(size()) };
    }
    case MessageType.Ack:
      return { kind: 'Ack', flags: reader.u8(), id: reader.be64(), length: size() };
    case MessageType.Refuse:
      return { kind: 'Refuse', reason: reader.u8(), id: reader.be64() };
    case MessageType.Keepalive:
      return { kind: 'Keepalive' };
    case MessageType.Term:
      return { kind: 'Term', reply: (reader.u8() & REPLY) !== 0, reason: reader.u8() };
    case MessageType.Reject:
      return { kind: 'Reject', reason: reader.u8(), header: reader.u8() };
    default:
      return { kind: 'Unknown', header };
  }
}

/** Cuts a stream into messages. */
export class MessageParser {
  readonly #input = new ByteQueue();
  #needed = 1;

  *push(chunk: Buffer): Generator<Received> {
    const input = this.#input;
    input.push(chunk);
    if (input.length < this.#needed) return;
    const reader = new Reader(input.take());
    this.#needed = 1;
    while (reader.remaining > 0) {
      const start = reader.offset;
      let message: Received;
      try {
        message = readMessage(reader);
      } catch (error) {
        if (!(error instanceof TruncatedError)) throw error;
        this.#needed = error.needed - start;
        if (this.#needed > MAX_MESSAGE)
          throw new LinkError('BAD_MESSAGE', `the peer began a message of ${this.#needed} bytes`);
        input.push(reader.data.subarray(start));
        return;
      }
      yield message;
    }
  }
}
