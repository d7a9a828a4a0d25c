import { BundleError, messageOf, StoreError } from '../base/errors.js';
import { sleep, untilAborted } from '../base/wait.js';
import { getExtension, PREVIOUS_NODE } from '../bundle/blocks.js';
import type { Head } from '../bundle/bundle.js';
import { type Eid, isNull, nodeOf } from '../bundle/eid.js';
import type { Incoming, Outgoing, Peer, Port } from '../cla/port.js';
import type { Contact } from './contacts.js';
import type { Core } from './core.js';
import { isLocal } from './dispatch.js';
import { Forwarder, type Switchboard } from './forwarding.js';
import { Gossip } from './gossip.js';
import type { Reach } from './news.js';
import type { Route } from './routing.js';
import { Traffic } from './traffic.js';

const FULL_STORE_RETRY_MS = 250;
/** A link that brings nothing but junk must not fill the log. The rest are still counted. */
const MOST_WARNINGS = 100;

/** The agent's side of one link. */
export class LinkPort implements Port, Route {
  readonly refused = new Set<number>();
  readonly traffic = new Traffic();
  readonly peerName: string;
  readonly isSession: boolean;
  readonly carries: boolean;
  readonly openedAfter: number;
  readonly gossip: Gossip | undefined;
  peerNode: Eid | undefined;
  readonly #forwarder: Forwarder;
  #full = false;
  #rejected = 0;

  constructor(
    private readonly core: Core,
    private readonly board: Switchboard,
    readonly contact: Contact,
    readonly peer: Peer,
  ) {
    const { session } = peer;
    this.peerName = peer.name;
    this.peerNode = session?.node;
    this.isSession = session !== undefined;
    this.carries = session?.news?.theirs.carries ?? false;
    this.openedAfter = core.store.durableId;
    this.gossip = session?.news && new Gossip(core, board, session.node, session.news);
    this.#forwarder = new Forwarder(core, board, this);
    board.router.routes.add(this);
    core.announce({ name: 'linkUp', detail: { contact: contact.id, peer: peer.name } });
    board.reroute();
  }

  get learned(): readonly Reach[] {
    return this.gossip?.learned ?? [];
  }

  get isHungry(): boolean {
    return this.#forwarder.isHungry;
  }

  get lastTraffic(): number | undefined {
    return this.traffic.last;
  }

  next(signal: AbortSignal): Promise<Outgoing> {
    return this.#forwarder.next(signal);
  }

  hearNews(news: Buffer): void {
    this.gossip?.hear(news);
  }

  nextNews(signal: AbortSignal): Promise<Buffer> {
    return this.gossip?.next(signal) ?? untilAborted(signal).then(() => Promise.reject(signal.reason));
  }

  incoming(): Incoming {
    const reception = this.board.reception(this.peer.name);
    let length = 0;
    return {
      write: (chunk) => {
        length += chunk.length;
        this.#logged(() => reception.write(chunk));
      },
      end: () => {
        const { head, duplicate } = this.#logged(() => reception.end());
        // If two copies cross and both are acknowledged, both nodes let go and the bundle is lost.
        if (duplicate && this.isSession && this.#forwarder.isSending(head)) {
          throw new StoreError('COPIES_CROSSED', 'this bundle is on its way to the peer that offers it');
        }
        this.#arrived(head, length);
        return this.core.store.db.durable();
      },
      close: () => reception.close(),
    };
  }

  async receive(bytes: Buffer, signal: AbortSignal): Promise<void> {
    for (;;) {
      const incoming = this.incoming();
      try {
        incoming.write(bytes);
        // A raw peer gets no acknowledgement, so there is nothing to gain by waiting for the disk.
        void incoming.end();
        return;
      } catch (error) {
        if (error instanceof BundleError) return;
        if (!(error instanceof StoreError)) throw error;
      } finally {
        incoming.close();
      }
      await sleep(FULL_STORE_RETRY_MS, signal);
    }
  }

  close(): void {
    if (!this.board.router.routes.delete(this)) return;
    this.#forwarder.close();
    this.core.announce({ name: 'linkDown', detail: { contact: this.contact.id, peer: this.peerName } });
    this.board.dropped(this.peerName);
    this.board.reroute();
  }

  #logged<T>(step: () => T): T {
    const { log, counters } = this.core;
    try {
      return step();
    } catch (error) {
      if (error instanceof StoreError && !this.#full) {
        this.#full = true;
        counters.add('stalled: store full');
        log.warn(`holding back ${this.peerName}: ${error.message}`);
      } else if (error instanceof BundleError && error.code !== 'BUNDLE_DELETED') {
        log[++this.#rejected > MOST_WARNINGS ? 'debug' : 'warn'](
          `did not take a bundle from ${this.peerName}: ${messageOf(error)}`,
        );
      }
      throw error;
    }
  }

  /** A raw link has no hello, but a bundle that comes straight from its source names the peer. */
  #arrived(head: Head, length: number): void {
    this.#full = false;
    this.traffic.add('In', length);
    const { source } = head.primary;
    if (this.peerNode || isNull(source) || isLocal(this.core, source)) return;
    if (nodeOf(getExtension(head, PREVIOUS_NODE) ?? source) !== nodeOf(source)) return;
    this.peerNode = nodeOf(source);
    this.board.reroute();
  }
}
