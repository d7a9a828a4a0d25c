import type { Identity } from './bundle.js';
import { decodeWhole, encode, isUint, type Uint, type Value } from './cbor.js';
import { decodeEid, encodeEid } from './eid.js';

/* Bundle status reports (RFC 9171, 6.1.1). */

const STATUS_REPORT = 1;

/** In wire order. */
export const STATUSES = ['received', 'forwarded', 'delivered', 'deleted'] as const;
export type BundleStatus = (typeof STATUSES)[number];

export const Reason = {
  NoInformation: 0,
  LifetimeExpired: 1,
  UnidirectionalLink: 2,
  TransmissionCanceled: 3,
  DepletedStorage: 4,
  DestinationUnavailable: 5,
  NoRoute: 6,
  NoTimelyContact: 7,
  BlockUnintelligible: 8,
  HopLimitExceeded: 9,
  TrafficPared: 10,
  BlockUnsupported: 11,
  // RFC 9172, 7.1.
  MissingSecurityOperation: 12,
  UnknownSecurityOperation: 13,
  UnexpectedSecurityOperation: 14,
  FailedSecurityOperation: 15,
  ConflictingSecurityOperation: 16,
} as const;

export interface StatusReport {
  statuses: BundleStatus[];
  /** When it happened, if the bundle asked for that. */
  time?: Uint | undefined;
  reason: number;
  subject: Identity;
  fragment?: { offset: number; length: number } | undefined;
}

export function encodeReport({ statuses, time, reason, subject, fragment }: StatusReport): Buffer {
  const asserted: Value = time === undefined ? [true] : [true, time];
  const items = STATUSES.map((status) => (statuses.includes(status) ? asserted : [false]));
  const range = fragment ? [fragment.offset, fragment.length] : [];
  return encode([
    STATUS_REPORT,
    [items, reason, encodeEid(subject.source), [subject.creationTime, subject.sequence], ...range],
  ]);
}

/** Undefined for any other administrative record, or a malformed one. */
export function decodeReport(payload: Buffer): StatusReport | undefined {
  const list = (value: Value | undefined): Value[] => (Array.isArray(value) ? value : []);
  const [type, content] = list(decodeWhole(payload));
  const [information, reason, source, timestamp, offset, length] = list(content);
  const items = list(information).map(list);
  const [creationTime, sequence] = list(timestamp);
  if (type !== STATUS_REPORT || !isUint(reason) || !isUint(creationTime) || !isUint(sequence)) return undefined;
  try {
    return {
      statuses: STATUSES.filter((_, index) => items[index]?.[0] === true),
      time: items.map((item) => item[1]).find(isUint),
      reason: Number(reason),
      subject: { source: decodeEid(source), creationTime, sequence },
      fragment: isUint(offset) && isUint(length) ? { offset: Number(offset), length: Number(length) } : undefined,
    };
  } catch {
    return undefined;
  }
}
