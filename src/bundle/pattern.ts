import { InputError } from '../base/errors.js';
import { printable } from '../base/log.js';
import { MAX_UINT } from './cbor.js';
import { type Eid, ipnOf, withLastSlash } from './eid.js';

/** A set of endpoints. */
export interface Pattern {
  text: string;
  /** Lower is more specific. Only patterns that match one EID are compared. */
  breadth: number;
  matches(eid: Eid): boolean;
}

type Span = readonly [bigint, bigint];

const WHOLE_SCHEME = Number.MAX_VALUE;

function parseSpans(text: string): Span[] | undefined {
  if (text === '*') return [[0n, MAX_UINT]];
  const spans = text
    .replace(/^\[(.*)\]$/, '$1')
    .split(',')
    .map((part): Span | undefined => {
      const [, low, high = low] = /^\s*(\d+)(?:-(\d+))?\s*$/.exec(part) ?? [];
      return low && high && BigInt(low) <= BigInt(high) ? [BigInt(low), BigInt(high)] : undefined;
    });
  return spans.every((span) => span !== undefined) ? spans : undefined;
}

function ipnPattern(text: string): Pattern | undefined {
  const parts = text.slice(4).split(/\s*\.\s*/);
  if (parts.length === 1) parts.push('*');
  if (parts.length === 2) parts.unshift('0');
  const [allocators, nodes, services] = parts.map(parseSpans);
  if (!allocators || !nodes || !services || parts.length > 3) return undefined;
  const size = (spans: Span[]): number => spans.reduce((sum, [low, high]) => sum + Number(high - low + 1n), 0);
  const has = (spans: Span[], value: bigint): boolean => spans.some(([low, high]) => low <= value && value <= high);
  return {
    text,
    // Fewer nodes come first; the services, scaled to below 1, only break a tie.
    breadth: size(allocators) * size(nodes) + Math.log2(size(services)) / 128,
    matches(eid) {
      const ipn = ipnOf(eid);
      return !!ipn && has(allocators, ipn.allocator) && has(nodes, ipn.node) && has(services, ipn.service);
    },
  };
}

/** A `*` stands for any run of characters. The more is spelled out, the more specific. */
function dtnPattern(typed: string): Pattern {
  const text = /^dtn:\/\/[^/*]+$/.test(typed) ? `${typed}/*` : typed;
  const [first = '', ...rest] = text.split(/\*+/);
  const last = rest.pop();
  return {
    text,
    breadth: last === undefined ? Number.NEGATIVE_INFINITY : -text.replaceAll('*', '').length,
    matches(raw) {
      const eid = withLastSlash(raw);
      if (last === undefined) return eid === first;
      let at = eid.startsWith(first) ? first.length : -1;
      for (const piece of rest) {
        const found = at < 0 ? -1 : eid.indexOf(piece, at);
        at = found < 0 ? -1 : found + piece.length;
      }
      return at >= 0 && eid.slice(at).endsWith(last);
    },
  };
}

/** Reads `*`, `ipn:*`, `ipn:5.*`, `ipn:[10-19,25].*`, `dtn://farm-*` and the like. */
export function parsePattern(typed: string): Pattern {
  const text = typed.trim().replace(/^(ipn|dtn)\s*:\s*/i, (_, scheme: string) => `${scheme.toLowerCase()}:`);
  if (text === '*') return { text, breadth: Number.POSITIVE_INFINITY, matches: () => true };
  if (/^(ipn|dtn):\*+$/.test(text))
    return { text, breadth: WHOLE_SCHEME, matches: (eid) => eid.startsWith(text.slice(0, 4)) };
  const pattern = text.startsWith('ipn:') ? ipnPattern(text) : /^dtn:\/\/[!-~]+$/.test(text) && dtnPattern(text);
  if (pattern) return pattern;
  throw new InputError(
    'BAD_PATTERN',
    `"${printable(typed)}" is not an EID pattern; write *, ipn:5.*, ipn:[10-19].* or dtn://name/*`,
  );
}
