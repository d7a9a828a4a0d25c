import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Cid } from '../../../src/ble/l2cap/bearer.js';
import { carries, causeOfClose, dial, inWorld, noise, simulated } from '../../sim/world.js';
import { bytes, RawPeer } from '../raw-peer.js';

test.each([
  ['an MTU exchange', Cid.Att, '02 4000', '03 4000'],
  ['a read of the device name', Cid.Att, '0a 0300', `0b ${Buffer.from('server').toString('hex')}`],
  ['a read of no attribute', Cid.Att, '0a 9900', '01 0a 9900 01'],
  ['a write to the device name', Cid.Att, '12 0300 00', '01 12 0300 03'],
  ['an unknown ATT request', Cid.Att, '3e', '01 3e 0000 06'],
  ['a short ATT request', Cid.Att, '0a', '01 0a 0000 04'],
  ['an indication', Cid.Att, '1d 0300 00', '1e'],
  ['a pairing request', Cid.Smp, '01 03 00 01 10 07 07', '05 05'],
  ['a security request', Cid.Smp, '0b 01', '05 05'],
])('answers %s', (_name, cid, request, answer) =>
  inWorld(async (world) => {
    const { peer } = await RawPeer.central(world);
    expect(await peer.ask(cid, request)).toEqual(bytes(answer));
  }),
);

test(
  'answers no ATT command, notification or stray response',
  simulated(async (world) => {
    const { peer } = await RawPeer.central(world);
    for (const pdu of ['52 0300 00', '1b 0300 00', '0b 00', '1e']) peer.link.send(Cid.Att, bytes(pdu));
    expect(await peer.ask(Cid.Att, '02 4000')).toEqual(bytes('03 4000'));
  }),
);

test(
  'drops a central that opens no channel',
  simulated(async (world) => {
    const { peer } = await RawPeer.central(world);
    const start = world.clock.now();
    await causeOfClose(peer.link);
    expect(world.clock.now() - start).toBeCloseTo(30_000, -1);
  }),
);

test.each([
  ['is silent', undefined, /did not answer/],
  ['lists entries of no length', '11 00 00', /malformed/],
  ['asks for pairing', '01 10 0100 05', /pairing/],
])('fails a connect when the GATT server %s', (_name, answer, message) =>
  inWorld(async (world) => {
    const [client, peer] = [await world.node(), await RawPeer.start(world)];
    const connecting = dial(client, peer, { psm: (read) => read('ab'.repeat(16), 'cd'.repeat(16)) });
    await peer.next(Cid.Att);
    if (answer) peer.link.send(Cid.Att, bytes(answer));
    await expect(connecting).rejects.toMatchObject({ code: 'GATT_FAILED', message: expect.stringMatching(message) });
  }),
);

test(
  'malformed PDUs from one peer disturb no other link',
  simulated(async (world) => {
    const { server, peer } = await RawPeer.central(world);
    const ends = await dial(await world.node(), server);
    const pdu = fc.tuple(
      fc.constantFrom(1, Cid.Att, Cid.Signalling, Cid.Smp, 0x40),
      fc.nat(0x24),
      fc.uint8Array({ maxLength: 14 }),
    );
    for (const [cid, code, rest] of fc.sample(pdu, { seed: 1, numRuns: 2000 })) {
      await new Promise((resolve) => peer.link.send(cid, Buffer.of(code, ...rest), resolve));
    }
    expect(await carries(...ends, [noise(100)])).toBe(true);
    expect(server.log.items).toEqual([]);
  }),
);
