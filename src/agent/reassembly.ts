import { createHash } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { BundleError } from '../base/errors.js';
import { chunksOf, type Head } from '../bundle/bundle.js';
import { encodedLength } from '../bundle/encode.js';
import { gapsIn, reassembled, withRange } from '../bundle/fragment.js';
import { storedPayload, writeChunk } from '../store/body.js';
import type { Held } from '../store/store.js';
import type { Core } from './core.js';
import { type Arrival, dispatch, expiryOf } from './dispatch.js';
import { REASSEMBLY_PREFIX } from './queues.js';
import { seenKey } from './seen.js';

const MAX_UNFINISHED = 1024;
const MAX_RANGES = 4096;
/** A payload above this is hashed a chunk at a turn, so that links keep running. */
const HASHED_AT_ONCE = 256 * 1024;

/** The key that all fragments of one bundle share. */
export function familyKey(whole: Head): Buffer {
  return seenKey(whole, `reassembly of ${whole.payload.length}`);
}

function queueOf(key: Buffer): string {
  return REASSEMBLY_PREFIX + key.toString('hex');
}

function isComplete(held: Held): boolean {
  return gapsIn(held.ranges, 0, held.payload.length).length === 0;
}

/**
 * Joins fragments (RFC 9171, 5.9). The first to arrive claims the room for the whole payload, so a
 * store cannot fill with pieces that never finish, and each new byte is written once, in its place.
 */
export class Reassembly {
  /** `background` runs a long step in the agent's scope. */
  constructor(
    private readonly core: Core,
    private readonly background: (step: (signal: AbortSignal) => Promise<void>) => void,
  ) {}

  /** Finishes those whose last fragment came just before a stop or a failed write. */
  resume(): void {
    const { store, queues } = this.core;
    for (const id of store.idsUnder(REASSEMBLY_PREFIX)) {
      const held = queues.leased.has(id) ? undefined : store.load(id);
      if (held && isComplete(held)) this.#finish(held);
    }
  }

  /** Whether this is a fragment whose room an earlier one has claimed. */
  expects(head: Head): boolean {
    if (!head.primary.fragment) return false;
    return this.core.store.idsUnder(queueOf(familyKey(reassembled(head)))).length > 0;
  }

  /** False if the fragment brought nothing new. */
  add(fragment: Arrival): boolean {
    const { store, seen } = this.core;
    const head = reassembled(fragment.head);
    const key = familyKey(head);
    if (seen.has(key, head.primary, fragment.born)) return false;
    const queue = queueOf(key);
    const [id] = store.idsUnder(queue);
    const earlier = id === undefined ? undefined : store.load(id);
    const start = fragment.head.primary.fragment?.offset ?? 0;
    const end = start + fragment.payload.length;
    const gaps = gapsIn(earlier?.ranges ?? [], start, end);
    if (earlier && gaps.length === 0) return false;
    const ranges = withRange(earlier?.ranges ?? [], start, end);
    if (ranges.length > MAX_RANGES || (!earlier && store.idsUnder(REASSEMBLY_PREFIX).length >= MAX_UNFINISHED)) {
      throw new BundleError('TOO_MANY_FRAGMENTS', 'too many fragments are waiting for the rest of their bundles');
    }
    // Only the fragment at offset 0 has all the extension blocks, so its head replaces any other.
    const replacesHead = gaps[0]?.[0] === 0;
    const size = encodedLength(head);
    const growth = size - (earlier ? encodedLength(earlier.head) : 0);
    if (!earlier || (replacesHead && growth > 0)) store.demandRoom(growth, size);
    if (earlier) store.demandDisk(end - start);

    const body = earlier?.payload.body ?? store.newId();
    for (const [from, to] of gaps) {
      let offset = from;
      for (const chunk of chunksOf(fragment.payload, from - start, to - start)) {
        writeChunk(store.db, body, offset, chunk);
        offset += chunk.length;
      }
    }
    let current = earlier?.id;
    if (current === undefined || replacesHead) {
      if (earlier) store.remove(earlier, true);
      const payload = storedPayload(store.db, head.payload.length, body, null);
      current = dispatch(this.core, { ...fragment, head, payload }, { queue, ranges });
    } else {
      store.setRanges(current, ranges);
    }
    if (gapsIn(ranges, 0, head.payload.length).length === 0) this.#finish(store.load(current) as Held);
    return true;
  }

  /** A small bundle is finished before this returns, and so keeps its place in the order. */
  #finish(held: Held): void {
    const { store, seen, queues, counters } = this.core;
    const { head, payload, origin } = held;
    queues.leased.add(held.id);
    this.background(async (signal) => {
      try {
        const hash = createHash('sha256');
        for (const chunk of chunksOf(payload)) {
          hash.update(chunk);
          if (payload.length > HASHED_AT_ONCE) await nextTurn(undefined, { signal });
        }
        if (!store.has(held.id)) return;
        const born = held.expires - Math.min(Number(head.primary.lifetime), Number.MAX_SAFE_INTEGER);
        const key = seenKey(head, hash.digest());
        const duplicate = seen.has(key, head.primary, born);
        store.remove(held, !duplicate);
        if (!duplicate) dispatch(this.core, { head, payload, origin, born }, { seen: key });
        for (const known of [key, familyKey(head)]) seen.add(known, born, expiryOf({ head, born }));
        counters.add(duplicate ? 'duplicates' : 'reassembled');
      } finally {
        queues.leased.delete(held.id);
      }
    });
  }
}
