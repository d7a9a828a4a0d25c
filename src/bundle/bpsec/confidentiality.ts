import { type CipherGCM, createCipheriv, createDecipheriv, type DecipherGCM } from 'node:crypto';
import type { Steps } from '../../base/steps.js';
import {
  type Block,
  BlockFlag,
  BlockType,
  chunksOf,
  type Head,
  PAYLOAD_NUMBER,
  type Payload,
  payloadOf,
} from '../bundle.js';
import type { Uint } from '../cbor.js';
import { makeBlock } from '../encode.js';
import type { Operation } from './integrity.js';
import { keyUsed, wrapKey } from './key-wrap.js';
import {
  bytesIn,
  decodeSecurityBlock,
  extensionBlock,
  type Fields,
  FULL_SCOPE,
  failed,
  nextHeader,
  numberIn,
  scopeBytes,
  withSecurityBlock,
} from './security-block.js';

/* BCB-AES-GCM (RFC 9173, 4). Payloads pass through in chunks, to `write`. */

export const AES_GCM = 2;
export const IV_LENGTH = 12;

const Parameter = { Iv: 1, Variant: 2, WrappedKey: 3, Scope: 4 } as const;
const AUTHENTICATION_TAG = 1;
const Variant = { A128: 1, A256: 3 } as const;
const TAG_LENGTH = 16;
const [SHORTEST_IV, LONGEST_IV] = [8, 16];

type Write = (chunk: Buffer) => void;

const variantOf = (key: Buffer): number | undefined => ({ 16: Variant.A128, 32: Variant.A256 })[key.length];
const algorithmOf = (key: Buffer): 'aes-128-gcm' | 'aes-256-gcm' => (key.length === 16 ? 'aes-128-gcm' : 'aes-256-gcm');

function dataOf(head: Head, payload: Payload, target: Uint): Payload {
  return target === PAYLOAD_NUMBER ? payload : payloadOf(extensionBlock(head, target).data);
}

/** Passes the first `length` bytes of a target through a cipher, and gives the head with the result in its place. */
function* transform(
  head: Head,
  target: Uint,
  data: Payload,
  length: number,
  cipher: CipherGCM | DecipherGCM,
  write: Write,
): Steps<Head> {
  if (target !== PAYLOAD_NUMBER) {
    const changed = makeBlock({ ...extensionBlock(head, target), data: cipher.update(data.read(0, length)) });
    return { ...head, blocks: head.blocks.map((block) => (block.number === target ? changed : block)) };
  }
  for (const chunk of chunksOf(data, 0, length)) yield write(cipher.update(chunk));
  return { ...head, payload: { ...head.payload, length } };
}

/** All targets share the key and the IV, which GCM does not survive: outside tests, give one target. */
export function* encrypt(plain: Head, payload: Payload, operation: Operation, iv: Buffer, write: Write): Steps<Head> {
  const { source, targets, key, kek, scope, number } = operation;
  // Each fragment must show that its payload is ciphertext (RFC 9172, 3.8).
  const header = nextHeader(
    plain,
    BlockType.Confidentiality,
    targets.includes(PAYLOAD_NUMBER) ? BlockFlag.Replicate : 0,
    number,
  );
  const parameters: Fields = new Map([[Parameter.Iv, iv]]);
  parameters.set(Parameter.Variant, variantOf(key) as number);
  if (kek) parameters.set(Parameter.WrappedKey, wrapKey(kek, key));
  parameters.set(Parameter.Scope, scope);
  const results: Fields[] = [];
  let head = plain;
  for (const target of targets) {
    const cipher = createCipheriv(algorithmOf(key), key, iv).setAAD(scopeBytes(head, target, header, scope));
    const data = dataOf(head, payload, target);
    head = yield* transform(head, target, data, data.length, cipher, write);
    cipher.final();
    results.push(new Map([[AUTHENTICATION_TAG, cipher.getAuthTag()]]));
  }
  return withSecurityBlock(head, header, { targets, context: AES_GCM, source, parameters, results });
}

/** Gives the head without the BCB. What was written can be trusted only once this has returned. */
export function* decrypt(secured: Head, payload: Payload, bcb: Block, shared: Buffer, write: Write): Steps<Head> {
  const { targets, parameters, results } = decodeSecurityBlock(bcb);
  const iv = bytesIn(parameters, Parameter.Iv);
  if (!iv || iv.length < SHORTEST_IV || iv.length > LONGEST_IV) throw failed('its IV is not 8 to 16 bytes');
  const key = keyUsed(shared, bytesIn(parameters, Parameter.WrappedKey));
  if (numberIn(parameters, Parameter.Variant, Variant.A256) !== variantOf(key))
    throw failed('it was encrypted with a key of another length');
  const scope = numberIn(parameters, Parameter.Scope, FULL_SCOPE);
  let head = secured;
  for (const [index, target] of targets.entries()) {
    const data = dataOf(head, payload, target);
    // With no result, the tag is the end of the ciphertext (4.4.1).
    const given = bytesIn(results[index], AUTHENTICATION_TAG);
    const length = given ? data.length : Math.max(0, data.length - TAG_LENGTH);
    const tag = given ?? data.read(length, TAG_LENGTH);
    if (tag.length !== TAG_LENGTH) throw failed('its authentication tag is not 16 bytes');
    const decipher = createDecipheriv(algorithmOf(key), key, iv)
      .setAuthTag(tag)
      .setAAD(scopeBytes(head, target, bcb, scope));
    head = yield* transform(head, target, data, length, decipher, write);
    try {
      decipher.final();
    } catch {
      throw failed(`block ${target} was altered, or encrypted with another key`);
    }
  }
  return { ...head, blocks: head.blocks.filter(({ number }) => number !== bcb.number) };
}
