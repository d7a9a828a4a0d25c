import { ignore } from '../../base/wait.js';
import type { Advertisement } from '../radio.js';
import { type Bus, variant } from './bus.js';
import { dashed } from './devices.js';

const ADVERTISEMENT = '/bpble/advertisement';
const APPLICATION = '/bpble/gatt';
const INTERVAL_MS = 100;

/** What bluetoothd does for us on one adapter: discovery, our advertisement and our GATT service. */
export class Presence {
  #scanning = false;
  #advertised: Advertisement | undefined;
  /** Describes the service that is registered. Peers are told of each change, so it stays while it is the same. */
  #served: string | undefined;

  constructor(
    private readonly bus: Bus,
    private readonly adapter: string,
  ) {}

  async scan(wanted: boolean): Promise<void> {
    if (wanted === this.#scanning) return;
    const { bus, adapter } = this;
    if (wanted) {
      await bus.call(adapter, 'Adapter1.SetDiscoveryFilter', 'a{sv}', {
        Transport: variant('s', 'le'),
        DuplicateData: variant('b', true),
      });
      await bus.call(adapter, 'Adapter1.StartDiscovery');
    } else {
      await bus.call(adapter, 'Adapter1.StopDiscovery').catch(ignore);
    }
    this.#scanning = wanted;
  }

  async advertise(wanted: Advertisement | undefined): Promise<void> {
    if (wanted === this.#advertised) return;
    const { bus, adapter } = this;
    if (this.#advertised)
      await bus.call(adapter, 'LEAdvertisingManager1.UnregisterAdvertisement', 'o', ADVERTISEMENT).catch(ignore);
    this.#advertised = undefined;
    if (!wanted) return;
    const { name, service } = wanted;
    if (service) await this.#serve(service);
    const properties = {
      Type: variant('s', 'peripheral'),
      Discoverable: variant('b', true),
      LocalName: variant('s', name),
      MinInterval: variant('u', INTERVAL_MS),
      MaxInterval: variant('u', INTERVAL_MS),
      ...(service && { ServiceData: variant('a{sv}', { [dashed(service.uuid)]: variant('ay', service.data) }) }),
    };
    bus.exported.set(ADVERTISEMENT, { interfaces: { 'org.bluez.LEAdvertisement1': properties } });
    await bus.call(adapter, 'LEAdvertisingManager1.RegisterAdvertisement', 'oa{sv}', ADVERTISEMENT, {});
    this.#advertised = wanted;
  }

  async #serve({ uuid, characteristics }: NonNullable<Advertisement['service']>): Promise<void> {
    const { bus, adapter } = this;
    const description = JSON.stringify([uuid, characteristics]);
    if (description === this.#served) return;
    if (this.#served) await bus.call(adapter, 'GattManager1.UnregisterApplication', 'o', APPLICATION).catch(ignore);
    this.#served = undefined;
    for (const path of bus.exported.keys()) if (path.startsWith(APPLICATION)) bus.exported.delete(path);
    const service = `${APPLICATION}/service`;
    bus.exported.set(service, {
      interfaces: { 'org.bluez.GattService1': { UUID: variant('s', dashed(uuid)), Primary: variant('b', true) } },
    });
    for (const [name, value] of Object.entries(characteristics)) {
      const properties = {
        UUID: variant('s', dashed(name)),
        Service: variant('o', service),
        Flags: variant('as', ['read']),
      };
      bus.exported.set(`${service}/${name}`, { interfaces: { 'org.bluez.GattCharacteristic1': properties }, value });
    }
    await bus.call(adapter, 'GattManager1.RegisterApplication', 'oa{sv}', APPLICATION, {});
    this.#served = description;
  }
}
