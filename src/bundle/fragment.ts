import { isPerFragment } from './blocks.js';
import { isSecurityBlock } from './bpsec/security-block.js';
import { BlockFlag, type Head, hasFlag, type PrimaryFields } from './bundle.js';
import { CrcType } from './crc.js';
import { encodedLength, makePrimary, wireEids } from './encode.js';

/* RFC 9171, 5.8 and 5.9. */

function reframed(head: Head, fragment: PrimaryFields['fragment'], length: number): Head {
  const { primary } = head;
  // BPSec may cover the primary block, which must then come out of reassembly as it went in.
  const crcType = head.blocks.some(isSecurityBlock) ? primary.crcType : primary.crcType || CrcType.Crc16;
  const fields = { ...primary, crcType, fragment };
  return { ...head, primary: makePrimary(fields, wireEids(primary)), payload: { ...head.payload, length } };
}

/**
 * The longest fragment of at most `limit` encoded bytes that starts `start` bytes into the
 * bundle's payload, or undefined if not one byte fits.
 */
export function fragmentAt(head: Head, start: number, limit: number): Head | undefined {
  const { offset = 0, total = head.payload.length } = head.primary.fragment ?? {};
  // A fragment has an age, a hop count and a priority of its own, whatever those blocks' flags say.
  const blocks = head.blocks.filter(
    (block) => start === 0 || isPerFragment(block) || hasFlag(block, BlockFlag.Replicate),
  );
  const most = Math.min(head.payload.length - start, limit);
  const fragment = reframed({ ...head, blocks }, { offset: offset + start, total }, most);
  const length = most - Math.max(0, encodedLength(fragment) - limit);
  return length > 0 ? { ...fragment, payload: { ...fragment.payload, length } } : undefined;
}

/** The head of the whole bundle, from that of its fragment at offset 0. */
export function reassembled(first: Head): Head {
  return reframed(first, undefined, first.primary.fragment?.total ?? first.payload.length);
}

/** Half-open byte ranges: sorted, and neither touching nor overlapping. */
export type Ranges = readonly (readonly [number, number])[];

export function withRange(ranges: Ranges, start: number, end: number): Ranges {
  const touching = ranges.filter(([from, to]) => to >= start && from <= end);
  return [
    ...ranges.filter(([, to]) => to < start),
    [Math.min(start, touching[0]?.[0] ?? start), Math.max(end, touching.at(-1)?.[1] ?? end)],
    ...ranges.filter(([from]) => from > end),
  ];
}

/** The parts of [start, end) that the ranges leave uncovered. */
export function gapsIn(ranges: Ranges, start: number, end: number): Ranges {
  const gaps: [number, number][] = [];
  let at = start;
  for (const [from, to] of [...ranges, [end, end] as const]) {
    if (Math.min(from, end) > at) gaps.push([at, Math.min(from, end)]);
    at = Math.max(at, to);
  }
  return gaps;
}
