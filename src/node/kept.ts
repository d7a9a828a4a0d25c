import { newStaticRandomMac } from '../ble/address.js';
import type { Database } from '../store/database.js';
import type { ContactOptions } from './types.js';

/* The settings that a node keeps in its store. */

/** Peers dial a fixed address, so a random one is made only once. */
export async function keptMac(db: Database): Promise<string> {
  const kept = db.meta<string>('address');
  if (kept) return kept;
  const mac = newStaticRandomMac();
  db.setMeta('address', mac);
  await db.durable();
  return mac;
}

/** The contacts that were added to a daemon while it ran. */
export function keptContacts(db: Database): ContactOptions[] {
  return db.meta<ContactOptions[]>('contacts') ?? [];
}

/** Replaces the kept contact of this ID, or with no `contact` forgets it. */
export function keepContact(db: Database, id: string, contact?: ContactOptions): Promise<void> {
  db.setMeta('contacts', [...keptContacts(db).filter((each) => each.id !== id), ...(contact ? [contact] : [])]);
  return db.durable();
}
