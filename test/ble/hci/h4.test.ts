import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Boundary, PacketType } from '../../../src/ble/hci/codes.js';
import { aclPacket, H4Parser } from '../../../src/ble/hci/h4.js';
import { noise } from '../../sim/world.js';
import { bytes } from '../raw-peer.js';

const TYPES = [PacketType.Acl, PacketType.Event];

test('finds the same packets however the stream is cut', () => {
  const packets = [bytes('04 0e 04 01 030c 00'), aclPacket(0x40, Boundary.Continuing, noise(300)), bytes('04 ff 00')];
  const stream = Buffer.concat(packets);
  const property = fc.property(fc.array(fc.nat(stream.length)), (cuts) => {
    const found = [];
    const parser = new H4Parser(TYPES, (packet) => found.push(packet));
    const edges = [0, ...cuts.sort((a, b) => a - b)];
    for (const [index, edge] of edges.entries()) parser.push(stream.subarray(edge, edges[index + 1]));
    expect([found, parser.midPacket]).toEqual([packets, false]);
  });
  fc.assert(property, { seed: 4 });
});

test('throws on a packet type that cannot come from this side', () => {
  expect(() => new H4Parser(TYPES, () => {}).push(bytes('01 030c 00'))).toThrow(/0x01 starts no H4 packet/);
});
