import { randomBytes } from 'node:crypto';
import { BundleError } from '../../base/errors.js';
import type { Steps } from '../../base/steps.js';
import {
  type Block,
  BlockFlag,
  BlockType,
  type Head,
  hasFlag,
  PAYLOAD_NUMBER,
  type Payload,
  type Primary,
} from '../bundle.js';
import type { Uint } from '../cbor.js';
import { nodeOf } from '../eid.js';
import type { Pattern } from '../pattern.js';
import { AES_GCM, decrypt, encrypt, IV_LENGTH } from './confidentiality.js';
import { HMAC_SHA2, type Operation, type ShaBits, sign, verify } from './integrity.js';
import { contextOf, failed, isSecurityBlock, targetsOf } from './security-block.js';

/** How the bundles between two sets of endpoints are protected. The same rule serves at both ends. */
export interface Rule {
  source: Pattern;
  destination: Pattern;
  sign?: Buffer | undefined;
  encrypt?: Buffer | undefined;
  /** Whether the destination refuses a payload that lacks the protection for which there is a key. */
  require: boolean;
  /** Use a fresh key for each operation, and wrap it with the shared one. */
  wrap: boolean;
  scope: number;
  sha: ShaBits;
}

/** Where a transformed payload goes. */
export interface Sink<P extends Payload> {
  write(chunk: Buffer): void;
  finish(): P;
}

export interface Bundle<P extends Payload> {
  head: Head;
  payload: P;
}

export function ruleFor(
  rules: readonly Rule[],
  { source, destination }: Pick<Primary, 'source' | 'destination'>,
): Rule | undefined {
  return rules.find((rule) => rule.source.matches(source) && rule.destination.matches(destination));
}

/** Protects the payload and the `others` blocks, as their source. */
export function* protect<P extends Payload>(
  { head: plain, payload }: Bundle<P>,
  others: Uint[],
  rule: Rule,
  sink: Sink<P>,
): Steps<Bundle<P>> {
  const operation = (targets: Uint[], shared: Buffer, length: number): Operation => ({
    ...{ source: nodeOf(plain.primary.source), targets, scope: rule.scope },
    ...(rule.wrap ? { key: randomBytes(length), kek: shared } : { key: shared }),
  });
  const targets = [PAYLOAD_NUMBER, ...others];
  let head = rule.sign ? yield* sign(plain, payload, operation(targets, rule.sign, rule.sha / 8), rule.sha) : plain;
  if (!rule.encrypt) return { head, payload };
  // A BIB on an encrypted block is encrypted too (RFC 9172, 3.9). Each target has its own BCB, and so its own IV.
  for (const target of [...targets, ...head.blocks.filter(isSecurityBlock).map(({ number }) => number)])
    head = yield* encrypt(
      head,
      payload,
      operation([target], rule.encrypt, rule.encrypt.length),
      randomBytes(IV_LENGTH),
      sink.write,
    );
  return { head, payload: sink.finish() };
}

/** The security blocks of one type. No two may share a target (RFC 9172, 3.2). */
function blocksOf({ blocks }: Head, type: number): Block[] {
  const found = blocks.filter((block) => block.type === type);
  const targets = found.flatMap((block) => [...targetsOf(block)]);
  if (new Set(targets).size < targets.length)
    throw new BundleError('SECURITY_CONFLICT', 'a block is protected twice in the same way');
  return found;
}

/**
 * What the destination does (RFC 9172, 5.1): decrypts, verifies, and demands what the rule requires.
 * `authentic` says that a key vouches for the payload.
 */
export function* accept<P extends Payload>(
  bundle: Bundle<P>,
  rule: Rule | undefined,
  sink: Sink<P>,
): Steps<Bundle<P> & { authentic: boolean }> {
  let { head, payload } = bundle;
  const unknown = (block: Block): Error =>
    new BundleError('SECURITY_UNKNOWN', `block ${block.number} has a security context that is not supported`);
  let [decrypted, verified] = [false, false];

  const bcbs = blocksOf(head, BlockType.Confidentiality);
  for (const bcb of bcbs) {
    if (contextOf(bcb) !== AES_GCM) throw unknown(bcb);
    if (!rule?.encrypt) throw failed('it is encrypted, and no rule gives its key');
    if (bcbs.some(({ number }) => targetsOf(bcb).has(number)))
      throw new BundleError('SECURITY_CONFLICT', 'a BCB is encrypted');
    head = yield* decrypt(head, payload, bcb, rule.encrypt, sink.write);
    if (targetsOf(bcb).has(PAYLOAD_NUMBER)) [payload, decrypted] = [sink.finish(), true];
  }
  const covered = new Set<Uint>();
  for (const bib of blocksOf(head, BlockType.Integrity)) {
    const known = contextOf(bib) === HMAC_SHA2;
    if (!known && hasFlag(bib, BlockFlag.DeleteIfUnknown)) throw unknown(bib);
    if (!known || !rule?.sign) continue;
    yield* verify(head, payload, bib, rule.sign);
    for (const target of targetsOf(bib)) covered.add(target);
    verified ||= covered.has(PAYLOAD_NUMBER);
  }

  const lacking = (rule?.encrypt && !decrypted && 'encrypted') || (rule?.sign && !verified && 'signed');
  const authentic = decrypted || verified;
  if (!rule?.require) return { head, payload, authentic };
  if (lacking) throw new BundleError('SECURITY_MISSING', `its payload must be ${lacking}`);
  // Anyone on the way could have added a file name.
  for (const bcb of bcbs) for (const target of targetsOf(bcb)) covered.add(target);
  const blocks = head.blocks.filter(({ type, number }) => type !== BlockType.FileName || covered.has(number));
  return { head: { ...head, blocks }, payload, authentic };
}
