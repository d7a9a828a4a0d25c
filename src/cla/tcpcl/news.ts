import type { Item } from './messages.js';

/*
 * Our extension items, from the range for private use. Neither is critical. A session's own items
 * are sent once, but routes change, so news travels on empty transfers between peers that both
 * sent the session item.
 */

export const SESSION_ITEM = 0xb1e0;
export const NEWS_ITEM = 0xb1e1;

const CARRIES = 0x01;

export function sessionItem(carries: boolean): Item {
  return { type: SESSION_ITEM, critical: false, value: Buffer.of(carries ? CARRIES : 0) };
}

/** Undefined for a peer that exchanges no news. */
export function readSessionItem(items: Item[]): { carries: boolean } | undefined {
  const item = items.find(({ type }) => type === SESSION_ITEM);
  return item && { carries: ((item.value[0] ?? 0) & CARRIES) !== 0 };
}

export function newsItem(value: Buffer): Item {
  return { type: NEWS_ITEM, critical: false, value };
}
