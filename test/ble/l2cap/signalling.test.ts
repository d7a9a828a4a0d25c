import { expect, test } from 'vitest';
import { Cid } from '../../../src/ble/l2cap/bearer.js';
import { Signal } from '../../../src/ble/l2cap/signalling.js';
import { causeOfClose, inWorld, PSM, simulated } from '../../sim/world.js';
import { bytes, RawPeer } from '../raw-peer.js';

test.each([
  ['an unknown command', '7f 09 0000', '01 09 0200 0000'],
  ['an enhanced credit-based request', '17 09 0a00 c100 4000 4000 0100 4000', '01 09 0200 0000'],
  ['a short connection request', '14 09 0200 c100', '01 09 0200 0000'],
  ['a command whose length is wrong', '06 09 0900 4000 4000', '01 09 0200 0000'],
  ['a parameter update sent to a peripheral', '12 09 0800 1000 2000 0000 0001', '01 09 0200 0000'],
  ['a disconnection of no channel', '06 09 0400 4100 5100', '01 09 0600 0200 4100 5100'],
])('rejects %s', (_name, command, answer) =>
  inWorld(async (world) => {
    const { peer } = await RawPeer.central(world);
    expect(await peer.ask(Cid.Signalling, command)).toEqual(bytes(answer));
  }),
);

test(
  'accepts a channel with its own CID, MTU, MPS and credits',
  simulated(async (world) => {
    const { peer } = await RawPeer.central(world, { mtu: 1000 });
    const response = await peer.ask(Cid.Signalling, '14 07 0a00 c100 5000 6400 6400 0a00');
    expect(response).toEqual(bytes('15 07 0a00 4000 e803 f700 0001 0000'));
  }),
);

test.each([
  [{ psm: 0x99 }, 0x02],
  [{ cid: 0x3f }, 0x09],
  [{ cid: 0x80 }, 0x09],
  [{ cid: 0x60 }, 0x0a],
  [{ mtu: 22 }, 0x0b],
  [{ mps: 22 }, 0x0b],
  [{ mps: 65534 }, 0x0b],
])('refuses a request with %o by result %i', (request, result) =>
  inWorld(async (world) => {
    const { peer } = await RawPeer.central(world);
    await peer.request({ cid: 0x60 });
    expect(await peer.request(request)).toEqual([0, 0, 0, 0, result]);
  }),
);

test(
  'refuses a peer that is not admitted by result 6',
  simulated(async (world) => {
    const { peer } = await RawPeer.central(world, { admits: () => false });
    expect((await peer.request()).at(-1)).toBe(0x06);
  }),
);

test(
  'refuses a ninth channel by result 4',
  simulated(async (world) => {
    const { peer } = await RawPeer.central(world);
    const results = [];
    for (let cid = 0x50; cid < 0x59; cid++) results.push((await peer.request({ cid })).at(-1));
    expect(results).toEqual([0, 0, 0, 0, 0, 0, 0, 0, 0x04]);
  }),
);

test(
  "answers the peer's disconnection, then drops the unused link",
  simulated(async (world) => {
    const { server, peer } = await RawPeer.central(world);
    await peer.request();
    const channel = await server.accepted.next();
    expect(await peer.ask(Cid.Signalling, '06 03 0400 4000 5000')).toEqual(bytes('07 03 0400 4000 5000'));
    expect(channel.closed.reason.code).toBe('CHANNEL_CLOSED');
    expect((await causeOfClose(peer.link)).message).toMatch(/remote user terminated/);
  }),
);

test.each([
  [Signal.ConnectionResponse, [0, 0, 0, 0, 0x02], /0x00c1: psm not supported/],
  [Signal.ConnectionResponse, [0, 0, 0, 0, 0x05], /insufficient authentication/],
  [Signal.ConnectionResponse, [0, 0, 0, 0, 0x77], /code 0x77/],
  [Signal.ConnectionResponse, [0x40, 100, 0, 1, 0], /unacceptable parameters/],
  [Signal.CommandReject, [0], /rejected our connection request/],
])('explains the answer %i %j to its own request', (code, fields, message) =>
  inWorld(async (world) => {
    const { peer, connecting, request } = await RawPeer.peripheral(world);
    expect(request.fields).toEqual([PSM, 0x40, 1000, 247, 256]);
    peer.signal(code, fields, request.identifier);
    await expect(connecting).rejects.toThrow(message);
    await causeOfClose(peer.link);
  }),
);

test(
  'keeps an SDU that follows the response at once',
  simulated(async (world) => {
    const { peer, connecting, request } = await RawPeer.peripheral(world);
    peer.signal(Signal.ConnectionResponse, [0x50, 100, 100, 1, 0], request.identifier);
    peer.link.send(0x40, bytes('0100 2a'));
    expect(await (await connecting).receive()).toEqual(bytes('2a'));
  }),
);

test(
  'gives up on a request that gets no answer of its own',
  simulated(async (world) => {
    const { peer, connecting, request } = await RawPeer.peripheral(world);
    const start = world.clock.now();
    peer.signal(Signal.ConnectionResponse, [0x50, 100, 100, 1, 0], request.identifier + 1);
    await expect(connecting).rejects.toMatchObject({ code: 'L2CAP_TIMEOUT' });
    expect(world.clock.now() - start).toBeCloseTo(10_000, -1);
  }),
);

test.each([
  ['applies', [40, 40, 0, 300], 0, 50],
  ['rejects', [40, 20, 0, 300], 1, 35],
])('as a central, %s the parameters %j', (_verb, parameters, result, interval) =>
  inWorld(async (world) => {
    const { peer } = await RawPeer.peripheral(world);
    peer.signal(Signal.ParameterUpdateRequest, parameters, 5);
    expect(await peer.nextSignal()).toEqual({ code: Signal.ParameterUpdateResponse, identifier: 5, fields: [result] });
    await world.pass(1000);
    expect(peer.link.quality.interval).toBe(interval);
  }),
);
