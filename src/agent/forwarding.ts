import { BundleError, StoreError } from '../base/errors.js';
import { printable } from '../base/log.js';
import { sleep } from '../base/wait.js';
import { getExtension, PREVIOUS_NODE } from '../bundle/blocks.js';
import { bundleId, type Head } from '../bundle/bundle.js';
import { type Eid, isNull, nodeOf } from '../bundle/eid.js';
import { encodeBundle } from '../bundle/encode.js';
import type { Outgoing, Peer, Port } from '../cla/port.js';
import type { Held } from '../store/store.js';
import type { Contact } from './contacts.js';
import type { Core } from './core.js';
import { letGo, loadLive } from './deletion.js';
import { isLocal } from './dispatch.js';
import { pieceFor } from './outbound.js';
import { Cursor, FORWARD_QUEUE } from './queues.js';
import type { Reception } from './reception.js';
import { isUsable, type Route, type Router } from './routing.js';

const FULL_STORE_RETRY_MS = 250;
const MAX_REFUSALS_REMEMBERED = 100_000;

/** What a port needs of the agent beyond its core. */
export interface Switchboard {
  readonly router: Router<LinkPort>;
  reroute(): void;
  reception(origin: string): Reception;
}

/** A bundle leased to a link. Pieces are handed over, and confirmed, in order. */
interface Job {
  held: Held;
  /** How much of the payload the link has been given. */
  offered: number;
  unconfirmed: number;
}

/** The agent's side of one link (RFC 9171, 5.4). */
export class LinkPort implements Port, Route {
  readonly refused = new Set<number>();
  readonly totals = { bundlesIn: 0, bundlesOut: 0, bytesIn: 0, bytesOut: 0 };
  peerNode: Eid | undefined;
  readonly #cursor: Cursor;
  readonly #jobs = new Set<Job>();
  /** Jobs with pieces still to give. Each has overtaken the one before it. */
  #active: Job[] = [];

  constructor(
    private readonly core: Core,
    private readonly board: Switchboard,
    readonly contact: Contact,
    readonly peer: Peer,
  ) {
    this.#cursor = new Cursor(core.queues, FORWARD_QUEUE, (entry) => board.router.chooses(this, entry));
    board.router.routes.add(this);
    board.reroute();
  }

  get peerName(): string {
    return this.peer.name;
  }

  async next(signal: AbortSignal): Promise<Outgoing> {
    for (;;) {
      signal.throwIfAborted();
      const usable = isUsable(this.contact);
      if (!usable) for (const job of this.#active) this.#retire(job);
      const found = usable ? this.#cursor.poll((this.#active.at(-1)?.held.priority ?? -1) + 1) : undefined;
      if (typeof found === 'object') this.#begin(found.id);
      const job = this.#active.at(-1);
      const outgoing = job && this.#nextPiece(job);
      if (outgoing) return outgoing;
      // After a refusal or an expiry there may be thousands more, so other work gets a turn.
      await this.#cursor.pause(job || found ? 'more' : undefined, signal);
    }
  }

  async receive(bytes: Buffer, signal: AbortSignal): Promise<void> {
    const { log, counters } = this.core;
    for (let waited = false; ; waited = true) {
      const reception = this.board.reception(this.peer.name);
      try {
        reception.write(bytes);
        this.#arrived(reception.end().head, bytes.length);
        return;
      } catch (error) {
        if (error instanceof BundleError) {
          if (error.code !== 'BUNDLE_DELETED')
            log.warn(`dropped ${bytes.length} bytes from ${this.peer.name}: ${error.message}`);
          return;
        }
        if (!(error instanceof StoreError)) throw error;
        if (!waited) {
          counters.add('stalled: store full');
          log.warn(`holding back ${this.peer.name}: ${error.message}`);
        }
      } finally {
        reception.close();
      }
      await sleep(FULL_STORE_RETRY_MS, signal);
    }
  }

  close(): void {
    if (!this.board.router.routes.delete(this)) return;
    this.#cursor.close();
    for (const { held } of this.#jobs) this.core.queues.release(held);
    this.#jobs.clear();
    this.#active = [];
    this.board.reroute();
  }

  #begin(id: number): void {
    const held = loadLive(this.core, id);
    if (!held) return;
    const job = { held, offered: held.ranges[0]?.[1] ?? 0, unconfirmed: 0 };
    this.#jobs.add(job);
    this.#active.push(job);
  }

  #nextPiece(job: Job): Outgoing | undefined {
    const { core } = this;
    const { held, offered: start } = job;
    const live = held.expires >= core.clock.now() && core.store.has(held.id);
    const piece = live ? pieceFor(core, held, start, this.peer) : undefined;
    if (typeof piece !== 'object') {
      if (piece) this.#refuse(held, piece);
      this.#retire(job);
      return undefined;
    }
    const bytes = encodeBundle(piece, held.payload, start);
    const end = start + piece.payload.length;
    job.offered = end;
    job.unconfirmed++;
    if (end === held.payload.length) this.#retire(job);
    return { bytes, sent: () => this.#confirmed(job, end, bytes.length) };
  }

  #confirmed(job: Job, end: number, length: number): void {
    const { core } = this;
    const { held } = job;
    if (!this.#jobs.has(job)) return;
    job.unconfirmed--;
    this.totals.bundlesOut++;
    this.totals.bytesOut += length;
    if (end < held.payload.length) {
      core.store.setRanges(held.id, [[0, end]]);
      this.#releaseIfIdle(job);
      return;
    }
    this.#jobs.delete(job);
    letGo(core, held);
    core.counters.add('forwarded');
    core.report(held.head, 'forwarded');
  }

  #retire(job: Job): void {
    this.#active = this.#active.filter((each) => each !== job);
    this.#releaseIfIdle(job);
  }

  #releaseIfIdle(job: Job): void {
    if (job.unconfirmed > 0 || this.#active.includes(job)) return;
    this.#jobs.delete(job);
    this.core.queues.release(job.held);
  }

  #refuse(held: Held, why: string): void {
    const { store, log, counters } = this.core;
    if (this.refused.size % MAX_REFUSALS_REMEMBERED === MAX_REFUSALS_REMEMBERED - 1) {
      for (const id of this.refused) if (!store.has(id)) this.refused.delete(id);
    }
    this.refused.add(held.id);
    counters.add('withheld');
    log.warn(printable(`bundle ${bundleId(held.head.primary)} is not sent on contact ${this.contact.id}: ${why}`));
  }

  /** A raw link has no hello, but a bundle that comes straight from its source names the peer. */
  #arrived(head: Head, length: number): void {
    this.totals.bundlesIn++;
    this.totals.bytesIn += length;
    const { source } = head.primary;
    if (this.peerNode || isNull(source) || isLocal(this.core, source)) return;
    if (nodeOf(getExtension(head, PREVIOUS_NODE) ?? source) !== nodeOf(source)) return;
    this.peerNode = nodeOf(source);
    this.board.reroute();
  }
}
