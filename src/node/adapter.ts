import { InputError } from '../base/errors.js';
import { parseInteger } from '../base/units.js';
import { checkSocketPath } from '../base/unix-socket.js';
import { isStaticRandom, newStaticRandomMac, parseAddress } from '../ble/address.js';
import { HciRadio } from '../ble/hci/radio.js';
import { serialTransport, unixTransport } from '../ble/hci/transport/stream.js';
import type { OpenTransport } from '../ble/hci/transport/transport.js';
import { userChannelTransport } from '../ble/hci/transport/user-channel.js';
import type { Radio } from '../ble/radio.js';
import type { Database } from '../store/database.js';
import type { NodeOptions } from './types.js';

/** Undefined for `none`. */
export function parseAdapter(typed = 'hci0'): OpenTransport | undefined {
  const name = typed.trim();
  const [, index] = /^hci(\d{1,4})$/i.exec(name) ?? [];
  const [, device, baudRate] = /^serial:(.+?)(?:,(\d+))?$/.exec(name) ?? [];
  if (name === 'none') return undefined;
  if (index) return userChannelTransport(Number(index));
  if (device) return serialTransport(device, baudRate ? parseInteger(baudRate) : undefined);
  if (/^unix:./.test(name)) return unixTransport(checkSocketPath(name.slice('unix:'.length)));
  throw new InputError(
    'BAD_ADAPTER',
    `"${typed}" is not an adapter; write hci0, serial:PATH[,BAUD], unix:PATH or none`,
  );
}

/** Peers dial a fixed address, so a random one is made once and kept in the store. */
async function randomMacOf(db: Database, given: string | undefined): Promise<string> {
  if (given !== undefined) {
    const { mac } = parseAddress(given);
    if (isStaticRandom(mac)) return mac;
    throw new InputError('BAD_ADDRESS', `${mac} is not a static random address; its first byte must be C0 or above`);
  }
  const kept = db.meta<string>('address');
  if (kept) return kept;
  const mac = newStaticRandomMac();
  db.setMeta('address', mac);
  await db.durable();
  return mac;
}

export async function openRadio(transport: OpenTransport, db: Database, options: NodeOptions): Promise<Radio> {
  const { address, mode, capture, maxLinks, log } = options;
  // A stock RIOT client dials with its own address type, which is random.
  const preferRandom = address !== undefined || mode === 'riot';
  return HciRadio.open(transport, { randomMac: await randomMacOf(db, address), preferRandom, capture, maxLinks, log });
}
