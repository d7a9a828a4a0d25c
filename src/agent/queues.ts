import { setImmediate as nextTurn } from 'node:timers/promises';
import { Wakeup } from '../base/wait.js';
import { PRIORITIES } from '../bundle/blocks.js';
import type { Entry, Store } from '../store/store.js';

/** The queue of bundles for other nodes. Each local endpoint has a queue named after it. */
export const FORWARD_QUEUE = '';
/** The queue of administrative records for this node. */
export const ADMIN_QUEUE = '!';
/** Each unfinished reassembly has a queue whose name starts with this. */
export const REASSEMBLY_PREFIX = '#';

const FIRST_PAGE = 4;
const LARGEST_PAGE = 1024;

/** Who is working on which bundle. A bundle is leased to one link or application at a time. */
export class Queues {
  readonly leased = new Set<number>();
  readonly changed = new Wakeup();
  readonly cursors = new Set<Cursor>();

  constructor(readonly store: Store) {
    store.db.on('durable', () => this.changed.notify());
    // Bundles whose removal was undone are back in their queues.
    store.db.on('rolledBack', () => this.rewind());
  }

  /** Ends a lease on a bundle that stays, so that it is offered again in its old place. */
  release(entry: Entry): void {
    this.leased.delete(entry.id);
    for (const cursor of this.cursors) cursor.revisit(entry);
    this.changed.notify();
  }

  /** Has the cursors of one queue, or of all, look at every bundle again. */
  rewind(queue?: string): void {
    for (const cursor of this.cursors) if (queue === undefined || cursor.queue === queue) cursor.positions.fill(0);
    this.changed.notify();
  }
}

/**
 * One reader's place in a queue: by priority, then oldest first. It looks at each bundle once,
 * so the cost of a bundle does not grow with the number that wait.
 */
export class Cursor {
  /** For each priority, the last ID looked at. */
  readonly positions: number[] = PRIORITIES.map(() => 0);

  constructor(
    private readonly queues: Queues,
    readonly queue: string,
    private readonly wants: (entry: Entry) => boolean = () => true,
  ) {
    queues.cursors.add(this);
  }

  get caughtUp(): boolean {
    return this.positions.every((position) => position >= this.queues.store.durableId);
  }

  revisit({ queue, priority, id }: Entry): void {
    if (queue === this.queue) this.positions[priority] = Math.min(this.positions[priority] ?? 0, id - 1);
  }

  /** Leases the next bundle of at least this priority. 'more' means that the search is unfinished. */
  poll(lowest = 0): Entry | 'more' | undefined {
    const { store, leased } = this.queues;
    for (let priority = PRIORITIES.length - 1; priority >= lowest; priority--) {
      for (let limit = FIRST_PAGE; (this.positions[priority] ?? 0) < store.durableId; limit *= 4) {
        if (limit > LARGEST_PAGE) return 'more';
        const page = store.page(this.queue, priority, this.positions[priority] ?? 0, limit);
        const found = page.find((entry) => !leased.has(entry.id) && this.wants(entry));
        this.positions[priority] = found?.id ?? page[limit - 1]?.id ?? store.durableId;
        if (!found) continue;
        leased.add(found.id);
        return found;
      }
    }
    return undefined;
  }

  /** Waits until another `poll` is worth making, given what the last one gave. */
  async pause(last: 'more' | undefined, signal: AbortSignal): Promise<void> {
    await (last === 'more' ? nextTurn() : this.queues.changed.wait(signal));
    signal.throwIfAborted();
  }

  close(): void {
    this.queues.cursors.delete(this);
  }
}
