import { LinkError, messageOf } from '../../base/errors.js';
import type { Logger } from '../../base/log.js';
import { Scope } from '../../base/scope.js';
import { onAbort, Wakeup } from '../../base/wait.js';
import { explainAdapterError, rfkillState } from '../adapter.js';
import type { Address } from '../address.js';
import type { Advertisement } from '../radio.js';
import { Bus, variant } from './bus.js';
import { Devices } from './devices.js';
import { Presence } from './presence.js';

const RETRY_MS = 1000;
const POWER_MS = 5000;

export interface Wishes {
  advertisement: Advertisement | undefined;
  scanning: boolean;
}

/** An adapter under bluetoothd, from when it is powered until it or bluetoothd goes. */
export class Adapter {
  readonly #scope: Scope;
  readonly #wished = new Wakeup();
  readonly closed: AbortSignal;
  readonly devices: Devices;

  private constructor(
    bus: Bus,
    path: string,
    readonly address: Address,
    wishes: Wishes,
    log: Logger,
  ) {
    this.#scope = new Scope(bus.closed);
    this.closed = this.#scope.signal;
    this.devices = new Devices(bus, path);
    onAbort(this.closed, () => bus.close());
    bus.on('changed', (changed, { Connected }) => {
      // A controller stops advertising when a central connects, and the kernel leaves it so until that link ends.
      if (Connected && changed.startsWith(`${path}/`) && wishes.advertisement) {
        wishes.advertisement = { ...wishes.advertisement };
        this.refresh();
      }
      if (!bus.properties(path, 'Adapter1')?.Powered)
        this.#scope.abort(new LinkError('ADAPTER_OFF', 'it was powered off or unplugged'));
    });
    this.#scope.spawn((signal) => this.#follow(new Presence(bus, path), wishes, log, signal));
  }

  /** With `powerOn` false, an adapter that is off is left so: someone may have meant it. */
  static async open(index: number, powerOn: boolean, wishes: Wishes, log: Logger): Promise<Adapter> {
    const bus = await Bus.open();
    const path = `/org/bluez/hci${index}`;
    const adapter = (): Record<string, unknown> => bus.properties(path, 'Adapter1') ?? {};
    try {
      if (!bus.objects.has(path)) throw explainAdapterError(index, { code: rfkillState(index) ? 'EBUSY' : 'ENODEV' });
      if (!bus.properties(path, 'LEAdvertisingManager1'))
        throw new LinkError('NO_LE', `hci${index} has no Bluetooth LE, or bluetoothd has it turned off`);
      if (!adapter().Powered) {
        if (rfkillState(index)?.blocked) throw explainAdapterError(index, { code: 'ERFKILL' });
        const changed = new Wakeup();
        bus.on('changed', () => adapter().Powered && changed.notify());
        if (powerOn) await bus.set(path, 'Adapter1', 'Powered', variant('b', true));
        if (powerOn && !adapter().Powered) await changed.wait(bus.closed, POWER_MS);
        if (!adapter().Powered)
          throw new LinkError('ADAPTER_OFF', `hci${index} is powered off; run: bluetoothctl power on`);
      }
      const address: Address = {
        mac: String(adapter().Address),
        type: adapter().AddressType === 'random' ? 'random' : 'public',
      };
      return new Adapter(bus, path, address, wishes, log);
    } catch (error) {
      bus.close();
      throw error;
    }
  }

  /** To be called when the wishes have changed. */
  refresh(): void {
    this.#wished.notify();
  }

  close(): Promise<void> {
    return this.#scope.close(new LinkError('RADIO_CLOSED', 'the adapter was closed'));
  }

  async #follow(presence: Presence, wishes: Wishes, log: Logger, signal: AbortSignal): Promise<void> {
    for (let reported = ''; ; ) {
      const { advertisement, scanning } = wishes;
      const results = await Promise.allSettled([presence.advertise(advertisement), presence.scan(scanning)]);
      signal.throwIfAborted();
      const failure = results
        .flatMap((result) => (result.status === 'rejected' ? messageOf(result.reason) : []))
        .join('; ');
      if (failure && failure !== reported) log.warn(`cannot advertise or scan for now: ${failure}`);
      reported = failure;
      if (advertisement === wishes.advertisement && scanning === wishes.scanning)
        await this.#wished.wait(signal, failure ? RETRY_MS : undefined);
    }
  }
}
