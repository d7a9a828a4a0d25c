import { createHmac, timingSafeEqual } from 'node:crypto';
import { BundleError } from '../../base/errors.js';
import type { Steps } from '../../base/steps.js';
import { type Block, BlockType, chunksOf, type Head, PAYLOAD_NUMBER, type Payload, payloadOf } from '../bundle.js';
import { encodeItemHead, Major, type Uint } from '../cbor.js';
import type { Eid } from '../eid.js';
import { keyUsed, wrapKey } from './key-wrap.js';
import {
  type BlockHeader,
  bytesIn,
  canonicalPrimary,
  decodeSecurityBlock,
  extensionBlock,
  type Fields,
  FULL_SCOPE,
  failed,
  nextHeader,
  numberIn,
  PRIMARY_NUMBER,
  scopeBytes,
  withSecurityBlock,
} from './security-block.js';

/* BIB-HMAC-SHA2 (RFC 9173, 3). */

export const HMAC_SHA2 = 1;

const Parameter = { Variant: 1, WrappedKey: 2, Scope: 3 } as const;
const EXPECTED_HMAC = 1;
const VARIANTS = { 256: 5, 384: 6, 512: 7 } as const;

export type ShaBits = keyof typeof VARIANTS;

/** One security operation, as its source sets it up. */
export interface Operation {
  source: Eid;
  targets: Uint[];
  key: Buffer;
  /** If given, `key` travels in the block, wrapped with this. */
  kek?: Buffer | undefined;
  scope: number;
  /** The security block's number. Default: the lowest that is free. */
  number?: Uint;
}

function* hmacOf(
  head: Head,
  payload: Payload,
  target: Uint,
  header: BlockHeader,
  scope: number,
  bits: string | number,
  key: Buffer,
): Steps<Buffer> {
  let data = payload;
  if (target !== PAYLOAD_NUMBER)
    data = payloadOf(target === PRIMARY_NUMBER ? canonicalPrimary(head) : extensionBlock(head, target).data);
  const hmac = createHmac(`sha${bits}`, key).update(scopeBytes(head, target, header, scope));
  hmac.update(encodeItemHead(Major.Bytes, data.length));
  for (const chunk of chunksOf(data)) {
    hmac.update(chunk);
    if (data === payload) yield;
  }
  return hmac.digest();
}

export function* sign(head: Head, payload: Payload, operation: Operation, bits: ShaBits): Steps<Head> {
  const { source, targets, key, kek, scope, number } = operation;
  const header = nextHeader(head, BlockType.Integrity, 0, number);
  const parameters: Fields = new Map([[Parameter.Variant, VARIANTS[bits]]]);
  if (kek) parameters.set(Parameter.WrappedKey, wrapKey(kek, key));
  parameters.set(Parameter.Scope, scope);
  const results: Fields[] = [];
  for (const target of targets)
    results.push(new Map([[EXPECTED_HMAC, yield* hmacOf(head, payload, target, header, scope, bits, key)]]));
  return withSecurityBlock(head, header, { targets, context: HMAC_SHA2, source, parameters, results });
}

/** Throws unless every target of the BIB is as its source left it. */
export function* verify(head: Head, payload: Payload, bib: Block, shared: Buffer): Steps<void> {
  const { targets, parameters, results } = decodeSecurityBlock(bib);
  const variant = numberIn(parameters, Parameter.Variant, VARIANTS[384]);
  const [bits] = Object.entries(VARIANTS).find(([, code]) => code === variant) ?? [];
  if (!bits) throw new BundleError('SECURITY_UNKNOWN', `SHA variant ${variant} is unknown`);
  const key = keyUsed(shared, bytesIn(parameters, Parameter.WrappedKey));
  const scope = numberIn(parameters, Parameter.Scope, FULL_SCOPE);
  for (const [index, target] of targets.entries()) {
    const given = bytesIn(results[index], EXPECTED_HMAC);
    const computed = yield* hmacOf(head, payload, target, bib, scope, bits, key);
    if (given?.length !== computed.length || !timingSafeEqual(given, computed))
      throw failed(`block ${target} was altered, or signed with another key`);
  }
}
