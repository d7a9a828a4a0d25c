import type { Logger } from '../base/log.js';
import type { Rule } from '../bundle/bpsec/rules.js';
import type { Head } from '../bundle/bundle.js';
import type { Eid } from '../bundle/eid.js';
import type { Store } from '../store/store.js';
import type { NodeClock } from './clock.js';
import type { NodeEvent } from './events.js';
import type { Queues } from './queues.js';
import type { Seen } from './seen.js';

/** Counts events by name. The names are our own, so they are few. */
export class Counters {
  readonly values: Record<string, number> = {};

  add(name: string): void {
    this.values[name] = (this.values[name] ?? 0) + 1;
  }
}

/** What the stages of bundle processing share. */
export interface Core {
  readonly nodeId: Eid;
  readonly store: Store;
  readonly clock: NodeClock;
  readonly queues: Queues;
  readonly seen: Seen;
  readonly counters: Counters;
  readonly log: Logger;
  /** For BPSec. The first that matches a bundle applies. */
  readonly rules: readonly Rule[];
  announce(event: NodeEvent): void;
  /** Tells whoever asked that this has happened to a bundle. */
  report(head: Head, status: 'received' | 'forwarded' | 'delivered' | 'deleted', reason?: number): void;
}
