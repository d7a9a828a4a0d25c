import { InputError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import type { ContactOptions, ContactStatus, LinkStatus, WireMode } from '../node/types.js';
import { type Common, show, table, withDaemon } from './terminal.js';

export interface ContactFlags {
  raw?: boolean | undefined;
  riot?: boolean | undefined;
  listen?: boolean;
  allow?: string[];
  reaches?: string[];
  window?: string[];
}

export function modeOf({ raw, riot }: ContactFlags): WireMode | undefined {
  if (riot) return 'riot';
  return raw ? 'raw' : undefined;
}

function describeLink({ peer, security, rssi, phy, interval, rate, drops, bundlesIn, bundlesOut }: LinkStatus): string {
  const facts = [
    security,
    rssi !== undefined && `${rssi} dBm`,
    phy,
    interval && `${interval} ms`,
    `${formatSize(rate)}/s`,
    `${drops} drops`,
    `${bundlesIn} in`,
    `${bundlesOut} out`,
  ];
  return `${peer} (${facts.filter(Boolean).join(', ')})`;
}

export function contactTable(contacts: ContactStatus[]): string[] {
  if (contacts.length === 0) return ['no contacts'];
  const rows = contacts.map(({ id, state, role = '-', reaches, windows, links }) => [
    id,
    state,
    role,
    ([...reaches, ...links.flatMap(({ learned }) => learned)].join(' ') || '-') +
      (windows.length > 0 ? ` during ${windows.join(' ')}` : ''),
    links.map(describeLink).join('; ') || 'none',
  ]);
  return table([['CONTACT', 'STATE', 'ROLE', 'REACHES', 'LINKS'], ...rows]);
}

function showChange(flags: Common, contact: ContactStatus): Promise<void> {
  return show(flags, contact, [`contact ${contact.id} is ${contact.state}`]);
}

export type AddFlags = ContactFlags & { connect?: string };

export function contactOf(flags: AddFlags, id: string): ContactOptions {
  const { connect, listen, allow, reaches, window: windows } = flags;
  if ((connect === undefined) === !listen)
    throw new InputError('BAD_VALUE', 'a contact needs --connect ADDR or --listen');
  return { id, mode: modeOf(flags), role: listen ? 'server' : 'client', address: connect ?? allow, reaches, windows };
}

export async function add(flags: Common & AddFlags, id: string): Promise<void> {
  const contact = contactOf(flags, id);
  await showChange(flags, await withDaemon(flags, (node) => node.addContact(contact)));
}

export async function start(flags: Common, id: string): Promise<void> {
  await showChange(flags, await withDaemon(flags, (node) => node.startContact(id)));
}

export async function stop(flags: Common, id: string): Promise<void> {
  await showChange(flags, await withDaemon(flags, (node) => node.stopContact(id)));
}

export async function remove(flags: Common, id: string): Promise<void> {
  await withDaemon(flags, (node) => node.removeContact(id));
  await show(flags, { removed: id }, [`contact ${id} is removed`]);
}

export async function list(flags: Common): Promise<void> {
  const { contacts } = await withDaemon(flags, (node) => node.status());
  await show(flags, contacts, contactTable(contacts));
}
