import { systemClock } from '../base/clock.js';
import { deferred, ignore, onAbort } from '../base/wait.js';
import { formatAddress } from '../ble/address.js';
import { physicalLimit } from '../ble/air-time.js';
import type { Channel } from '../ble/radio.js';
import { ChannelStream } from './channel-stream.js';
import type { Sessions } from './sessions.js';
import type { Attachment, Wire } from './wire.js';

const SESSION_PSM = 0x00c1;
const SESSION_MTU = 4096;
/** This much of the link's time may be unacknowledged: all that a break costs, or an expedited bundle waits. */
const WINDOW_SECONDS = 0.2;
const SMALLEST_WINDOW = 12_000;

function windowOf(channel: Channel): number {
  const { dataLength = 27, phy } = channel.quality();
  return Math.max(SMALLEST_WINDOW, physicalLimit(dataLength, phy === '2M' ? 2 : 1) * WINDOW_SECONDS);
}

/** Session mode: TCPCLv4 with the channel as its byte stream. */
export class SessionWire implements Wire {
  constructor(
    readonly sessions: Sessions,
    readonly psm: number = SESSION_PSM,
    readonly mtu: number = SESSION_MTU,
  ) {}

  serves(mac: string): boolean {
    return [...this.sessions.live.values()].some(({ address }) => address.startsWith(mac));
  }

  /** With no attachment, the session only pairs. */
  async carry(channel: Channel, attachment: Attachment | undefined, stop: AbortSignal): Promise<void> {
    const overdue = deferred();
    let cancelDeadline = ignore;
    const unsubscribe = onAbort(stop, () => {
      cancelDeadline = systemClock.after(this.sessions.settings.stopTimeout, overdue.resolve);
    });
    const connection = {
      stream: new ChannelStream(channel),
      address: formatAddress(channel.peer),
      window: () => windowOf(channel),
      details: () => ({ mtu: channel.peerMtu, ...channel.quality() }),
    };
    try {
      await this.sessions.carry(connection, attachment, stop);
    } finally {
      await Promise.race([channel.close(), overdue.promise]);
      unsubscribe();
      cancelDeadline();
    }
  }
}
