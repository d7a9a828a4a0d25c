import { finished } from 'node:stream/promises';
import { systemClock } from '../base/clock.js';
import { Scope } from '../base/scope.js';
import { abortable, ignore, onAbort } from '../base/wait.js';
import { formatAddress } from '../ble/address.js';
import { physicalLimit } from '../ble/air-time.js';
import type { Channel } from '../ble/radio.js';
import type { Eid } from '../bundle/eid.js';
import { ChannelStream } from './channel-stream.js';
import type { Port, Stance } from './port.js';
import { TermReason } from './tcpcl/messages.js';
import { Session, SessionEnd, type SessionPeer } from './tcpcl/session.js';
import type { Attachment, Wire } from './wire.js';

const SESSION_PSM = 0x00c1;
const SESSION_MTU = 4096;
/** This much of the link's time may be unacknowledged: all that a break costs, or an expedited bundle waits. */
const WINDOW_SECONDS = 0.2;
const SMALLEST_WINDOW = 12_000;
const FRAGMENTS_PER_WINDOW = 3;
const FLUSH_MS = 500;

export interface SessionSettings {
  nodeId: Eid;
  /** Admit any node in range. */
  open: boolean;
  stance(): Stance;
  maxBundle: number;
  stopTimeout: number;
  psm?: number | undefined;
  mtu?: number | undefined;
}

/** A session that is up. */
export interface LiveSession {
  readonly mac: string;
  readonly dialler: Eid;
  end(reason: number, why: string): void;
}

function windowOf(channel: Channel): number {
  const { dataLength = 27, phy } = channel.quality();
  return Math.max(SMALLEST_WINDOW, physicalLimit(dataLength, phy === '2M' ? 2 : 1) * WINDOW_SECONDS);
}

/** Session mode: TCPCLv4 with the channel as its byte stream, and one session for each peer. */
export class SessionWire implements Wire {
  readonly psm: number;
  readonly mtu: number;
  readonly sessions = new Map<Eid, LiveSession>();

  constructor(readonly settings: SessionSettings) {
    this.psm = settings.psm ?? SESSION_PSM;
    this.mtu = settings.mtu ?? SESSION_MTU;
  }

  serves(mac: string): boolean {
    return [...this.sessions.values()].some((live) => live.mac === mac);
  }

  async carry(channel: Channel, attachment: Attachment, stop: AbortSignal): Promise<void> {
    const { nodeId, stance, maxBundle, stopTimeout } = this.settings;
    const stream = new ChannelStream(channel);
    const window = (): number => windowOf(channel);
    let leave = ignore;
    const admit = ({ node, transferMru, news }: SessionPeer): Port => {
      const end = (reason: number, why: string): void => session.terminate(new SessionEnd(reason, why));
      const live = { mac: channel.peer.mac, dialler: attachment.dialled ? nodeId : node, end };
      this.#makeWay(node, live);
      const port = attachment.up({
        name: node,
        maxBundle: transferMru,
        takesFragments: true,
        session: { node, news, fragmentSize: () => Math.floor(window() / FRAGMENTS_PER_WINDOW) },
        details: () => ({ address: formatAddress(channel.peer), mtu: channel.peerMtu, ...channel.quality() }),
      });
      this.sessions.set(node, live);
      leave = () => {
        if (this.sessions.get(node) === live) this.sessions.delete(node);
        port.close();
      };
      return port;
    };
    const session: Session = new Session(stream, {
      active: attachment.dialled,
      nodeId,
      transferMru: maxBundle,
      stance: stance(),
      window,
      admit,
    });

    const patience = new Scope();
    let cancelDeadline = ignore;
    const unsubscribe = onAbort(stop, () => {
      session.terminate(new SessionEnd(TermReason.Unknown, 'stopped'));
      cancelDeadline = systemClock.after(stopTimeout, () => {
        patience.abort();
        stream.destroy();
      });
    });
    const cause = await session.ended;
    leave();
    attachment.down(cause);
    // The last answers get a moment to leave.
    const cancelFlush = systemClock.after(FLUSH_MS, () => stream.destroy());
    await finished(stream.end(), { readable: false }).catch(ignore).finally(cancelFlush);
    stream.destroy();
    await abortable(channel.close(), patience.signal).catch(ignore);
    unsubscribe();
    cancelDeadline();
  }

  /** Of two sessions with one node, both ends keep the one that the lower node ID dialled, or else the newer. */
  #makeWay(node: Eid, newcomer: LiveSession): void {
    if (!this.settings.open) {
      throw new SessionEnd(
        TermReason.ContactFailure,
        `${node} is not admitted; run with --open to admit any node in range`,
      );
    }
    const rival = this.sessions.get(node);
    const why = `there is another session with ${node}`;
    if (rival && rival.dialler < newcomer.dialler) throw new SessionEnd(TermReason.Unknown, why);
    rival?.end(TermReason.Unknown, why);
  }
}
