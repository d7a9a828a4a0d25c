import { systemClock } from '../base/clock.js';
import { Scope } from '../base/scope.js';
import { abortable, deferred, onAbort, sleep, Wakeup } from '../base/wait.js';
import type { Channel } from '../ble/radio.js';
import type { Port } from './port.js';

/** Enough to keep a controller's buffers full, and little for an expedited bundle to wait behind. */
const MAX_BYTES_IN_FLIGHT = 8192;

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
