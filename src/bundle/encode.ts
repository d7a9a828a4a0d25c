import { EMPTY } from '../base/bytes.js';
import {
  type Block,
  type BlockFields,
  BlockType,
  BundleFlag,
  chunksOf,
  type Head,
  PAYLOAD_NUMBER,
  type Payload,
  type Primary,
  type PrimaryFields,
} from './bundle.js';
import { BREAK, decodeWhole, encode, encodeItemHead, INDEFINITE_ARRAY, Major, toUint, type Value } from './cbor.js';
import { Crc, CrcType, crcLength } from './crc.js';
import { encodeEid } from './eid.js';

export const VERSION = 7;

/** Encodes a block's fields and, if it has one, its CRC, which is computed over zeros in its place. */
function sealed(fields: Value[], crcType: CrcType): Buffer {
  if (crcType === CrcType.None) return encode(fields);
  const encoded = encode([...fields, Buffer.alloc(crcLength(crcType))]);
  encoded.set(new Crc(crcType).update(encoded).digest(), encoded.length - crcLength(crcType));
  return encoded;
}

/** Destination, source and report-to, as their sender encoded them. */
export function wireEids(primary: Primary): Value[] {
  return (decodeWhole(primary.encoded) as Value[]).slice(3, 6);
}

export function makePrimary(
  fields: PrimaryFields,
  eids: Value[] = [fields.destination, fields.source, fields.reportTo].map(encodeEid),
): Primary {
  const { crcType, creationTime, sequence, lifetime, fragment } = fields;
  const bit = BigInt(BundleFlag.Fragment);
  const flags = toUint(fragment ? BigInt(fields.flags) | bit : BigInt(fields.flags) & ~bit);
  const range = fragment ? [fragment.offset, fragment.total] : [];
  const encoded = sealed([VERSION, flags, crcType, ...eids, [creationTime, sequence], lifetime, ...range], crcType);
  return { ...fields, flags, encoded };
}

export function makeBlock({ type, number, flags, crcType, data }: BlockFields): Block {
  return { type, number, flags, crcType, data, encoded: sealed([type, number, flags, crcType, data], crcType) };
}

function payloadOpening({ flags, crcType, length }: Head['payload']): Buffer {
  // The data is swapped for its length, and the CRC's place follows the data.
  const fields = encode([BlockType.Payload, PAYLOAD_NUMBER, flags, crcType]).subarray(1);
  const count = crcType === CrcType.None ? 5 : 6;
  return Buffer.concat([encodeItemHead(Major.Array, count), fields, encodeItemHead(Major.Bytes, length)]);
}

/** A bundle's bytes up to where its payload's data starts. */
export function encodeHead({ primary, blocks, payload }: Head): Buffer {
  const encoded = blocks.map((block) => block.encoded);
  return Buffer.concat([Buffer.of(INDEFINITE_ARRAY), primary.encoded, ...encoded, payloadOpening(payload)]);
}

export function encodedLength(head: Head): number {
  const crc = crcLength(head.payload.crcType);
  return encodeHead(head).length + head.payload.length + (crc && crc + 1) + 1;
}

/** The bundle in pieces. Its payload is `head.payload.length` bytes of `payload`, from `start`. */
export function* streamBundle(head: Head, payload: Payload, start = 0): Generator<Buffer> {
  const { crcType, length } = head.payload;
  const crc = new Crc(crcType).update(payloadOpening(head.payload));
  yield encodeHead(head);
  for (const chunk of chunksOf(payload, start, start + length)) {
    crc.update(chunk);
    yield chunk;
  }
  const field =
    crcType === CrcType.None ? EMPTY : encode(crc.update(encode(Buffer.alloc(crcLength(crcType)))).digest());
  yield Buffer.concat([field, Buffer.of(BREAK)]);
}

export function encodeBundle(head: Head, payload: Payload, start = 0): Buffer {
  return Buffer.concat([...streamBundle(head, payload, start)]);
}
