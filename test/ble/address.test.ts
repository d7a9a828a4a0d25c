import { expect, test } from 'vitest';
import {
  addressFromWire,
  formatAddress,
  isStaticRandom,
  macToWire,
  newStaticRandomMac,
  parseAddress,
} from '../../src/ble/address.js';

test.each([
  ['aa:bb:cc:dd:ee:0f', 'AA:BB:CC:DD:EE:0F/public'],
  [' AA-BB-CC-DD-EE-0F / Random ', 'AA:BB:CC:DD:EE:0F/random'],
])('reads "%s"', (text, canonical) => {
  expect(formatAddress(parseAddress(text))).toBe(canonical);
});

test.each(['', 'AA:BB:CC:DD:EE', 'AA:BB:CC:DD:EE:GG', 'AA:BB:CC:DD:EE:FF/static'])('refuses "%s"', (text) => {
  expect(() => parseAddress(text)).toThrow(/not a Bluetooth address/);
});

test('the wire has the least significant byte first', () => {
  const bytes = macToWire('01:02:03:04:05:C6');
  expect(bytes.toString('hex')).toBe('c60504030201');
  expect(addressFromWire(3, bytes)).toEqual({ mac: '01:02:03:04:05:C6', type: 'random' });
});

test('a static random address has its top two bits set', () => {
  expect(newStaticRandomMac()).toMatch(/^[C-F]/);
  expect([isStaticRandom('C0:00:00:00:00:01'), isStaticRandom('BF:00:00:00:00:01')]).toEqual([true, false]);
});
