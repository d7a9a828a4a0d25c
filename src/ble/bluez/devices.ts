import { systemClock } from '../../base/clock.js';
import type { Scope } from '../../base/scope.js';
import { ignore, Wakeup } from '../../base/wait.js';
import type { Address } from '../address.js';
import type { GattRead, Sighting } from '../radio.js';
import type { Bus, Properties } from './bus.js';

/** bluetoothd pauses its scan, and controllers filter repeats, so a device counts as in range this long. */
const IN_RANGE_MS = 20_000;
/** What is resolved may be from bluetoothd's cache, with news of a change still to come. */
const SERVICE_CHANGE_MS = 3000;
const LINK_MS = 5000;
const NO_RSSI = -127;
const SIXTEEN_BIT_UUID = /^0000(.{4})00001000800000805f9b34fb$/;

export const dashed = (uuid: string): string => uuid.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
const compact = (uuid: string): string => uuid.replaceAll('-', '').replace(SIXTEEN_BIT_UUID, '$1');

/** The peers that bluetoothd knows on one adapter. */
export class Devices {
  readonly #heard = new Map<string, number>();
  readonly #leaving = new Map<string, Promise<unknown>>();
  readonly #changed = new Wakeup();

  constructor(
    private readonly bus: Bus,
    private readonly adapter: string,
  ) {
    bus.on('changed', (path, properties) => {
      if (path.startsWith(`${adapter}/`) && ('RSSI' in properties || 'ServiceData' in properties))
        this.#heard.set(path, systemClock.now());
      this.#changed.notify();
    });
  }

  *inRange(): Generator<Sighting> {
    for (const [path, time] of this.#heard) {
      const device = this.bus.properties(path, 'Device1');
      // A peer that is linked may have stopped advertising.
      if (!device || (!device.Connected && systemClock.now() - time > IN_RANGE_MS)) this.#heard.delete(path);
      else if (device.RSSI !== undefined || device.Connected) yield sightingOf(device);
    }
  }

  of(peer: Address): Properties | undefined {
    return this.bus.properties(this.#pathOf(peer), 'Device1');
  }

  isBonded(peer: Address): boolean {
    const device = this.of(peer);
    return (device?.Bonded ?? device?.Paired) === true;
  }

  /** bluetoothd takes 2 s over this. Never rejects. */
  async disconnect(peer: Address): Promise<void> {
    if (this.of(peer)?.Connected && !this.#leaving.has(peer.mac)) {
      const left = this.bus.call(this.#pathOf(peer), 'Device1.Disconnect').catch(ignore);
      this.#leaving.set(
        peer.mac,
        left.finally(() => this.#leaving.delete(peer.mac)),
      );
    }
    await this.left(peer);
  }

  /** Waits out a `disconnect`, which would end a new channel too. */
  async left(peer: Address): Promise<void> {
    await this.#leaving.get(peer.mac);
  }

  /** Links to a peer, which a scan must find meanwhile, and gives the way to read its GATT values. */
  async reader(peer: Address, pauseScan: () => Scope, signal: AbortSignal): Promise<GattRead> {
    const { bus } = this;
    while (!this.of(peer)?.ServicesResolved) {
      const unlinked = this.of(peer) && !this.of(peer)?.Connected;
      await (unlinked ? this.#tryLink(peer, pauseScan(), signal) : this.#changed.wait(signal));
    }
    const device = this.#pathOf(peer);
    const find = (parent: string | undefined, kind: string, uuid: string): string | undefined =>
      [...bus.objects.keys()].find(
        (path) => path.startsWith(`${parent}/`) && bus.properties(path, kind)?.UUID === dashed(uuid),
      );
    const settled = systemClock.now() + SERVICE_CHANGE_MS;
    return async (service, characteristic) => {
      const look = (): string | undefined =>
        find(find(device, 'GattService1', service), 'GattCharacteristic1', characteristic);
      while (!look() && systemClock.now() < settled) await this.#changed.wait(signal, settled - systemClock.now());
      const path = look();
      return path === undefined
        ? undefined
        : ((await bus.call(path, 'GattCharacteristic1.ReadValue', 'a{sv}', {})) as Buffer);
    };
  }

  /** When the kernel gives a dial up, bluetoothd's Connect neither fails nor tries again. Disconnect cancels it. */
  async #tryLink(peer: Address, pause: Scope, signal: AbortSignal): Promise<void> {
    const [device, end] = [this.#pathOf(peer), systemClock.now() + LINK_MS];
    this.bus.call(device, 'Device1.Connect').catch(ignore);
    try {
      while (!this.of(peer)?.Connected && systemClock.now() < end)
        await this.#changed.wait(signal, end - systemClock.now());
    } finally {
      pause.abort();
      if (!this.of(peer)?.Connected) await this.bus.call(device, 'Device1.Disconnect').catch(ignore);
    }
  }

  /** A device that was bonded under a private address keeps that address in its path. */
  #pathOf({ mac }: Address): string {
    const usual = `${this.adapter}/dev_${mac.replaceAll(':', '_')}`;
    if (this.bus.objects.has(usual)) return usual;
    const paths = [...this.bus.objects.keys()];
    return (
      paths.find(
        (path) => path.startsWith(`${this.adapter}/`) && this.bus.properties(path, 'Device1')?.Address === mac,
      ) ?? usual
    );
  }
}

function sightingOf({
  Address,
  AddressType,
  RSSI = NO_RSSI,
  Name,
  UUIDs = [],
  ServiceData = {},
}: Properties): Sighting {
  return {
    address: { mac: String(Address), type: AddressType === 'random' ? 'random' : 'public' },
    rssi: Number(RSSI),
    // bluetoothd does not say.
    connectable: true,
    name: Name as string | undefined,
    services: (UUIDs as string[]).map(compact),
    serviceData: Object.fromEntries(
      Object.entries(ServiceData as Record<string, Buffer>).map(([uuid, data]) => [compact(uuid), data]),
    ),
  };
}
