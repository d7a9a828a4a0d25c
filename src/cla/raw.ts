import { systemClock } from '../base/clock.js';
import type { Logger } from '../base/log.js';
import { Scope } from '../base/scope.js';
import { abortable, deferred, onAbort, sleep, Wakeup } from '../base/wait.js';
import { formatAddress } from '../ble/address.js';
import type { Channel } from '../ble/radio.js';
import type { Head } from '../bundle/bundle.js';
import type { Peer, Port } from './port.js';
import { RIOT, riotObjection } from './riot.js';
import type { Wire } from './wire.js';

/** Enough to keep a controller's buffers full, and little for an expedited bundle to wait behind. */
const MAX_BYTES_IN_FLIGHT = 8192;

export const RAW_PSM = 0xabc1;

export interface RawSettings {
  /** Default 0xabc1, which RIOT calls the CID. */
  psm?: number | undefined;
  /** The largest bundle that we take. Default 1000. */
  mtu?: number | undefined;
  /** Fit the link to a stock RIOT node. */
  riot?: boolean | undefined;
  riotService?: number | undefined;
  /** The pause after each bundle, in ms. Default 100 with `riot`, else none. */
  pace?: number | undefined;
}

export function rawWire(settings: RawSettings & { stopTimeout: number; log: Logger }): Wire {
  const { psm = RAW_PSM, mtu = RIOT.mtu, riot = false, riotService = RIOT.service, stopTimeout, log } = settings;
  const { pace = riot ? RIOT.pace : 0 } = settings;
  const objection = (head: Head): string | undefined => (riot ? riotObjection(head, riotService) : undefined);
  return {
    psm,
    mtu,
    objection,
    carry(channel, { up, down }, stop) {
      const name = formatAddress(channel.peer);
      const details = (): ReturnType<Peer['details']> => ({ mtu: channel.peerMtu, ...channel.quality() });
      const port = up({ name, maxBundle: channel.peerMtu, takesFragments: !riot, objection, details });
      const onAbandoned = (): void => log.warn(`bundles from ${name} were dropped, as the store could not take them`);
      return carryRaw(channel, port, { pace, stopTimeout, onDown: down, onAbandoned }, stop);
    },
  };
}

export interface RawOptions {
  /** The pause after each bundle, in ms. With 0, bundles are pipelined. */
  pace: number;
  stopTimeout: number;
  /** Runs when the sending side has ended and the port is closed. */
  onDown(cause: unknown): void;
  /** Runs if stopping timed out while received bundles still waited for room in the store. */
  onAbandoned(): void;
}

/** Raw mode on one channel: each SDU is one bundle. Resolves when both workers are reaped. */
export async function carryRaw(channel: Channel, port: Port, options: RawOptions, stop: AbortSignal): Promise<void> {
  const sending = new Scope(stop);
  // The peer counts what reached us as sent, so receiving outlives the link until all is stored.
  const receiving = new Scope();
  const drained = deferred();
  let storing = false;
  let cancelDeadline = (): void => undefined;
  const unsubscribe = onAbort(stop, () => {
    cancelDeadline = systemClock.after(options.stopTimeout, () => receiving.abort());
  });
  onAbort(channel.closed, () => sending.abort(channel.closed.reason));

  sending.spawn((signal) => sendAll(channel, port, options.pace, sending, signal));
  receiving.spawn(async (signal) => {
    try {
      for (
        let sdu = await abortable(channel.receive(), signal);
        sdu;
        sdu = await abortable(channel.receive(), signal)
      ) {
        storing = true;
        await port.receive(sdu, signal);
        storing = false;
      }
    } catch (error) {
      if (storing) options.onAbandoned();
      sending.abort(error);
    }
    drained.resolve();
  });

  const cause = await sending.ended();
  // Packets that complete while the link closes still count as sent.
  await abortable(channel.close(), receiving.signal).catch(() => undefined);
  port.close();
  options.onDown(cause);
  await drained.promise;
  await receiving.close();
  unsubscribe();
  cancelDeadline();
}

async function sendAll(channel: Channel, port: Port, pace: number, scope: Scope, signal: AbortSignal): Promise<void> {
  const room = new Wakeup();
  const limit = pace > 0 ? 1 : MAX_BYTES_IN_FLIGHT;
  let inFlight = 0;
  for (;;) {
    const { bytes, sent } = await port.next(signal);
    inFlight += bytes.length;
    channel
      .send(bytes)
      .then(() => {
        sent();
        inFlight -= bytes.length;
        room.notify();
      })
      .catch((error: unknown) => scope.abort(error));
    while (inFlight >= limit) await room.wait(signal);
    if (pace > 0) await sleep(pace, signal);
  }
}
