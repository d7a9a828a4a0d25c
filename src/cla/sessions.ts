import { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import { finished } from 'node:stream/promises';
import { systemClock } from '../base/clock.js';
import { LinkError } from '../base/errors.js';
import { ignore, onAbort } from '../base/wait.js';
import type { Eid } from '../bundle/eid.js';
import type { Admission } from '../trust/admission.js';
import type { Gate } from '../trust/gate.js';
import { type Credentials, secure } from '../trust/tls.js';
import type { Peer, Port, Stance } from './port.js';
import { TermReason } from './tcpcl/messages.js';
import { Session, SessionEnd, type SessionPeer } from './tcpcl/session.js';
import { type Congestion, controllerFor, Flow } from './window/flow.js';
import type { Attachment } from './wire.js';

const FRAGMENTS_PER_WINDOW = 3;
const SMALLEST_FRAGMENT = 1000;
/** A receiver holds one of this size in memory, and so writes it only once. */
const LARGEST_FRAGMENT = 60_000;
const FLUSH_MS = 500;

export interface SessionSettings {
  nodeId: Eid;
  gate: Gate;
  /** Undefined for a node that exchanges no news. */
  stance(): Stance | undefined;
  maxBundle: number;
  stopTimeout: number;
  congestion?: Congestion | undefined;
}

/** On BLE breaks are so common that large bundles cross in fragments, which are not sent twice. */
type Medium = 'ble' | 'tcp';

/** A byte stream to a peer, and what a session needs to know of it. */
export interface Connection {
  stream: Duplex;
  address: string;
  medium: Medium;
  admission?: Admission;
  details: Peer['details'];
}

/** A session that is up. */
export interface LiveSession {
  readonly node: Eid;
  readonly medium: Medium;
  readonly address: string;
  readonly dialler: Eid;
  /** Set if the peer was admitted for its key. */
  readonly pairedAs: string | undefined;
  readonly credentials: Credentials | undefined;
  end(reason: number, why: string): void;
}

/** A node that is pairing, and has shown that it holds this key. */
export interface Candidate {
  node: string;
  fingerprint: string;
  address: string;
}

/** A node's TCPCLv4 sessions: who is admitted, and one session with each peer on each medium. */
export class Sessions extends EventEmitter<{ candidate: [Candidate] }> {
  readonly live = new Set<LiveSession>();

  constructor(readonly settings: SessionSettings) {
    super();
  }

  find(node: Eid, medium: Medium): LiveSession | undefined {
    return [...this.live].findLast((live) => live.node === node && live.medium === medium);
  }

  /**
   * Runs a session until it ends or `stop` aborts, then closes the stream. With no attachment it only pairs.
   * The node is pairing while `candidate` has a listener.
   */
  async carry(connection: Connection, attachment: Attachment | undefined, stop: AbortSignal): Promise<void> {
    const { nodeId, gate, stance, maxBundle, stopTimeout } = this.settings;
    const active = attachment?.dialled ?? true;
    const { admission = {} } = connection;
    const flow = new Flow(controllerFor(this.settings.congestion));
    let credentials: Credentials | undefined;
    let candidate: Candidate | undefined;
    let named = false;
    let leave = ignore;
    const session: Session = new Session(connection.stream, {
      ...{ active, nodeId, transferMru: maxBundle, stance: stance(), flow, pairing: !attachment },
      secure: admission.plain
        ? undefined
        : async (stream, signal) => {
            const secured = await secure(stream, active, gate.identity, admission, signal);
            credentials = secured.credentials;
            return secured.stream;
          },
      admit: (peer) => {
        named = true;
        if (attachment && !peer.pairing) {
          const joined = this.#join(session, peer, credentials, { ...connection, flow }, attachment);
          leave = joined.leave;
          return joined.port;
        }
        if (!credentials || !peer.pairing || this.listenerCount('candidate') === 0)
          throw new LinkError('NOT_PAIRING', `only one end is pairing with ${peer.node}; run \`bpble pair\` on both`);
        candidate = { node: peer.node, fingerprint: credentials.fingerprint, address: connection.address };
        return 'introduced';
      },
    });

    let cancelDeadline = ignore;
    const unsubscribe = onAbort(stop, () => {
      session.terminate(new SessionEnd(TermReason.Unknown, 'stopped'));
      cancelDeadline = systemClock.after(stopTimeout, () => connection.stream.destroy());
    });
    const cause = await session.ended;
    leave();
    attachment?.down(named || !credentials ? cause : this.#unnamed(cause, credentials));
    await hangUp(session.stream, connection.stream);
    unsubscribe();
    cancelDeadline();
    if (candidate) this.emit('candidate', candidate);
  }

  /** Ends the sessions that rested on trust which is gone, and those of strangers whose ID is now a paired node's. */
  reviewTrust(): void {
    const peers = this.settings.gate.trusted.list();
    for (const { node, pairedAs, credentials, end } of this.live) {
      const rightful = peers.find((peer) => peer.node === node)?.fingerprint;
      if (rightful ? rightful !== credentials?.fingerprint : pairedAs)
        end(TermReason.ContactFailure, `${node} is no longer trusted`);
    }
  }

  /** A peer that turns us away never gives its ID, yet both logs must say what to do. */
  #unnamed(cause: unknown, credentials: Credentials): unknown {
    if (!(cause instanceof SessionEnd) || cause.reason !== TermReason.ContactFailure) return cause;
    const { gate } = this.settings;
    try {
      return (
        gate.objection(credentials) ??
        new LinkError(
          'NOT_ADMITTED',
          `the peer does not admit this node; there, run: bpble trust ${gate.identity.fingerprint}`,
        )
      );
    } catch (error) {
      return error;
    }
  }

  #join(
    session: Session,
    { node, transferMru, news }: SessionPeer,
    credentials: Credentials | undefined,
    { address, medium, details, flow, admission = {} }: Connection & { flow: Flow },
    attachment: Attachment,
  ): { port: Port; leave(): void } {
    const { gate, nodeId } = this.settings;
    const fingerprint = credentials?.fingerprint;
    const ground = gate.admit(node, credentials, admission);
    const paired = ground === 'paired';
    const end = (reason: number, why: string): void => session.terminate(new SessionEnd(reason, why));
    const live = {
      node,
      medium,
      address,
      dialler: attachment.dialled ? nodeId : node,
      pairedAs: paired ? fingerprint : undefined,
      credentials,
      end,
    };
    this.#makeWay(live);
    const security = ground !== 'stranger' ? ground : fingerprint ? 'tls' : 'plain';
    const port = attachment.up({
      name: node,
      maxBundle: transferMru,
      takesFragments: true,
      session: {
        node,
        news,
        fragmentSize: () => (medium === 'ble' ? fragmentSizeFor(flow.controller.window) : transferMru),
      },
      estimate: () => flow.estimate,
      details: () => ({ address, security, fingerprint, ...details() }),
    });
    this.live.add(live);
    const leave = (): void => {
      this.live.delete(live);
      port.close();
    };
    return { port, leave };
  }

  /** Of two sessions with one node, both ends keep the one that the lower node ID dialled, or else the newer. */
  #makeWay(newcomer: LiveSession): void {
    const { node, medium } = newcomer;
    const rival = this.find(node, medium);
    const why = `there is another session with ${node}`;
    if (rival && rival.dialler < newcomer.dialler) throw new SessionEnd(TermReason.Unknown, why);
    rival?.end(TermReason.Unknown, why);
  }
}

function fragmentSizeFor(window: number): number {
  return Math.min(LARGEST_FRAGMENT, Math.max(SMALLEST_FRAGMENT, Math.floor(window / FRAGMENTS_PER_WINDOW)));
}

/** Gives the last answers a moment to leave. `inner` is the connection, or TLS on it. */
async function hangUp(inner: Duplex, connection: Duplex): Promise<void> {
  const destroy = (): void => {
    inner.destroy();
    connection.destroy();
  };
  const cancel = systemClock.after(FLUSH_MS, destroy);
  for (const stream of new Set([inner, connection])) await finished(stream.end(), { readable: false }).catch(ignore);
  cancel();
  destroy();
}
