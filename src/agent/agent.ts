import { InputError, messageOf } from '../base/errors.js';
import type { Logger } from '../base/log.js';
import { Scope } from '../base/scope.js';
import { sleep, Wakeup } from '../base/wait.js';
import { PRIORITIES } from '../bundle/blocks.js';
import type { Rule } from '../bundle/bpsec/rules.js';
import type { Head } from '../bundle/bundle.js';
import { type Eid, echoOn, nodeOf } from '../bundle/eid.js';
import type { BundleStatus } from '../bundle/report.js';
import type { ClaAgent, Peer, Port, Stance } from '../cla/port.js';
import type { Held, Store } from '../store/store.js';
import { type ClockMark, type ClockMode, NodeClock, systemTime, type TimeSource } from './clock.js';
import { ContactTable } from './contacts.js';
import { type Core, Counters } from './core.js';
import { expireSome } from './deletion.js';
import { Registration } from './delivery.js';
import { demandLocal } from './dispatch.js';
import type { NodeEvent, Subscription } from './events.js';
import type { Switchboard } from './forwarding.js';
import { LinkPort } from './link-port.js';
import { Origin } from './origin.js';
import { ADMIN_QUEUE, FORWARD_QUEUE, Queues } from './queues.js';
import { Reassembly } from './reassembly.js';
import { Reception } from './reception.js';
import { Reports } from './reports.js';
import { Router } from './routing.js';
import { Seen } from './seen.js';
import { echo, readAdminRecord } from './services.js';

const UPKEEP_MS = 1000;
/** A power cut forgets this much, at most, of the time that idle bundles were held. */
const CLOCK_MARK_MS = 60_000;

const MAX_PEERS_REMEMBERED = 1024;
const QUEUE_FRONT = 512;

export interface AgentOptions {
  nodeId: Eid;
  clock: ClockMode;
  strict: boolean;
  /** Send every status report that another node's bundle asks for. */
  reports: boolean;
  /** Take bundles for nodes that are out of reach. */
  carry?: boolean | undefined;
  rules?: readonly Rule[] | undefined;
  log: Logger;
  time?: TimeSource;
}

/** The bundle protocol agent: it joins the stages of processing, and keeps them running. */
export class Agent implements Core, ClaAgent, Switchboard {
  readonly nodeId: Eid;
  readonly log: Logger;
  readonly rules: readonly Rule[];
  readonly clock: NodeClock;
  readonly queues: Queues;
  readonly seen: Seen;
  readonly counters = new Counters();
  readonly router = new Router<LinkPort>(() => this.clock.now());
  readonly rerouted = new Wakeup();
  readonly hunger = new Wakeup();
  readonly subscriptions = new Set<Subscription>();
  readonly #carries: boolean;
  /** How many links to each peer have ended. */
  readonly drops = new Map<string, number>();
  readonly contacts: ContactTable;
  readonly origin: Origin;
  readonly reports: Reports;
  readonly #reassembly: Reassembly;
  readonly #strict: boolean;
  readonly #scope = new Scope();
  #markedAt = 0;

  /** The agent closes the store when it is closed. */
  constructor(
    readonly store: Store,
    { nodeId, clock, strict, reports, carry = false, rules = [], log, time = systemTime }: AgentOptions,
  ) {
    const { db } = store;
    const owner = db.meta<Eid>('node');
    if (owner !== undefined && owner !== nodeId && store.count > 0) {
      throw new InputError(
        'WRONG_NODE',
        `this folder holds bundles of node ${owner}; run with that --id, or with another --dir`,
      );
    }
    this.nodeId = nodeId;
    this.log = log;
    this.rules = rules;
    this.#strict = strict;
    this.#carries = carry;
    this.clock = new NodeClock(clock, time, db.meta<ClockMark>('clock'));
    this.queues = new Queues(store);
    this.seen = new Seen(db);
    this.contacts = new ContactTable(time.wall, () => this.reroute());
    this.origin = new Origin(this);
    this.reports = new Reports(this, this.origin, reports);
    this.#reassembly = new Reassembly(this, (step) => this.#background(step));
    db.on('committing', () => this.#markClock());
    db.on('rolledBack', (error) => log.warn(`a write to the store was undone: ${error.message}`));
    if (owner !== nodeId) db.setMeta('node', nodeId);

    this.#serve(ADMIN_QUEUE, (held) => readAdminRecord(this, this.reports, held));
    this.#serve(echoOn(nodeId), (held) => echo(this, this.origin, held));
    let resumedAfter = -1;
    this.#repeat(async (signal) => {
      if (resumedAfter !== db.rollbacks || this.#reassembly.stalled) this.#reassembly.resume();
      resumedAfter = db.rollbacks;
      await sleep((await this.upkeep()) ? 0 : UPKEEP_MS, signal);
    });
  }

  /** What is due with the passing of time. True if more is due at once. */
  async upkeep(): Promise<boolean> {
    const now = this.clock.now();
    this.contacts.reviewWindows();
    if (this.router.stale) this.reroute();
    this.seen.prune(now);
    if (this.store.count > 0 && now - this.#markedAt >= CLOCK_MARK_MS) this.#markClock();
    if (expireSome(this)) return true;
    await this.store.db.shrink();
    return false;
  }

  announce(event: NodeEvent): void {
    for (const subscription of this.subscriptions) subscription.add(event);
  }

  report(head: Head, status: BundleStatus, reason?: number): void {
    this.reports.send(head, status, reason);
  }

  reception(origin: string | null): Reception {
    return new Reception(this, this.#reassembly, this.#strict, origin);
  }

  register(endpoint: Eid): Registration {
    demandLocal(this, endpoint);
    if (endpoint === echoOn(endpoint))
      throw new InputError('ENDPOINT_RESERVED', `${endpoint} is the node's echo service; choose another`);
    return new Registration(this, endpoint);
  }

  reroute(): void {
    this.router.forget();
    this.queues.rewind(FORWARD_QUEUE);
    this.rerouted.notify();
  }

  dropped(peerName: string): void {
    const count = this.drops.get(peerName) ?? 0;
    this.drops.delete(peerName);
    if (this.drops.size >= MAX_PEERS_REMEMBERED) this.drops.delete(this.drops.keys().next().value as string);
    this.drops.set(peerName, count + 1);
  }

  stance(): Stance {
    return { carries: this.#carries, asksHoldings: this.#carries || this.store.hasCopies };
  }

  meet(node: Eid): { contactId: string; part(): void } {
    return this.contacts.meet(node);
  }

  waitingFor(): Eid[] {
    const front = PRIORITIES.flatMap((_, priority) => this.store.page(FORWARD_QUEUE, priority, 0, QUEUE_FRONT));
    return [...new Set(front.map(({ destination }) => nodeOf(destination)))];
  }

  addressesOf(contactId: string): readonly string[] {
    return this.contacts.get(contactId).addresses;
  }

  setLinked(contactId: string, linked: boolean): void {
    this.contacts.setLinked(contactId, linked);
  }

  attach(contactId: string, peer: Peer): Port {
    return new LinkPort(this, this, this.contacts.get(contactId), peer);
  }

  portsOf(contactId: string): LinkPort[] {
    return [...this.router.routes].filter(({ contact }) => contact.id === contactId);
  }

  async close(): Promise<void> {
    await this.#scope.close();
    try {
      this.#markClock();
    } catch (error) {
      this.log.debug(`the clock was not saved: ${messageOf(error)}`);
    }
    await this.store.db.close();
  }

  #markClock(): void {
    const mark = this.clock.mark();
    this.#markedAt = mark.now;
    this.store.db.setMeta('clock', mark);
  }

  #serve(queue: string, handle: (held: Held) => void): void {
    this.#repeat(async (signal) => {
      const registration = new Registration(this, queue);
      try {
        for (;;) {
          const taken = await registration.take(64, signal);
          await Promise.all(
            taken.map(async (held) => {
              handle(held);
              await registration.confirm(held.id);
            }),
          );
        }
      } finally {
        registration.close();
      }
    });
  }

  /** A failed step is logged and ends nothing else: the disk may mend. */
  #background(step: (signal: AbortSignal) => Promise<void>): void {
    this.#scope.spawn((signal) => step(signal).catch((error) => this.#warn(error)));
  }

  #repeat(step: (signal: AbortSignal) => Promise<void>): void {
    this.#scope.spawn(async (signal) => {
      while (!signal.aborted) {
        await step(signal).catch((error) => {
          this.#warn(error);
          return sleep(UPKEEP_MS, signal);
        });
      }
    });
  }

  #warn(error: unknown): void {
    if (!this.#scope.signal.aborted) this.log.warn(messageOf(error));
  }
}
