import { expect, test } from 'vitest';
import { Writer } from '../../../src/base/bytes.js';
import { Signal } from '../../../src/ble/l2cap/signalling.js';
import { MAX_PENDING_SDUS } from '../../../src/ble/radio.js';
import { carries, causeOfClose, inWorld, noise, simulated } from '../../sim/world.js';
import { bytes, RawPeer } from '../raw-peer.js';

const [OURS, THEIRS] = [0x40, 0x50];
const firstFrame = (announced, carried = announced) => new Writer().le16(announced).bytes(noise(carried)).done();

async function open(world, listen, request = {}) {
  const { server, peer } = await RawPeer.central(world, listen);
  await peer.request(request);
  return { peer, channel: await server.accepted.next() };
}

test(
  'returns credits in batches, and only as the consumer takes data',
  simulated(async (world) => {
    const { peer, channel } = await open(world, {});
    for (let frame = 0; frame < 256; frame++) peer.link.send(OURS, firstFrame(10));
    await world.pass(100);
    expect(peer.pdus.items).toEqual([]);
    for (let frame = 0; frame < 256; frame++) await channel.receive();
    const grant = { code: Signal.FlowControlCredit, fields: [OURS, 128] };
    expect([await peer.nextSignal(), await peer.nextSignal()]).toMatchObject([grant, grant]);
    await world.pass(100);
    expect(peer.pdus.items).toEqual([]);
  }),
);

test(
  "cuts an SDU to the peer's MPS, and sends one frame for each credit",
  simulated(async (world) => {
    const { peer, channel } = await open(world, {}, { mps: 23, credits: 2 });
    const sent = channel.send(noise(50));
    await world.pass(100);
    expect(peer.pdus.items).toHaveLength(2);
    peer.signal(Signal.FlowControlCredit, [THEIRS, 1]);
    await sent;
    const frames = [await peer.next(THEIRS), await peer.next(THEIRS), await peer.next(THEIRS)];
    expect(frames.map(({ length }) => length)).toEqual([23, 23, 6]);
    expect(Buffer.concat(frames)).toEqual(firstFrame(50));
  }),
);

test.each([
  ['an SDU above the MTU', [firstFrame(101, 10)], /above our MTU/],
  ['a frame above the MPS', [firstFrame(100, 49)], /above our MPS/],
  ['more bytes than announced, in one frame', [firstFrame(5, 6)], /more than the 5 bytes/],
  ['more bytes than announced, in two', [firstFrame(20, 15), noise(6)], /more than the 20 bytes/],
  ['data with no credit', Array(5).fill(firstFrame(1)), /without credit/],
  ['a first frame with no length', [bytes('01')], /without its length/],
])('disconnects on %s', (_name, frames, message) =>
  inWorld(async (world) => {
    const { peer, channel } = await open(world, { mtu: 100, mps: 50, credits: 4 });
    for (const frame of frames) peer.link.send(OURS, frame);
    expect(await causeOfClose(channel)).toMatchObject({
      code: 'L2CAP_VIOLATION',
      message: expect.stringMatching(message),
    });
    expect(await peer.nextSignal()).toMatchObject({ code: Signal.DisconnectionRequest, fields: [THEIRS, OURS] });
  }),
);

test(
  'takes credits up to 65535, and disconnects past that',
  simulated(async (world) => {
    const { peer, channel } = await open(world, {}, { credits: 65534 });
    peer.signal(Signal.FlowControlCredit, [THEIRS, 1]);
    await world.pass(100);
    expect(channel.closed.aborted).toBe(false);
    peer.signal(Signal.FlowControlCredit, [THEIRS, 1]);
    expect(await peer.nextSignal()).toMatchObject({ code: Signal.DisconnectionRequest });
    expect(channel.closed.reason.message).toMatch(/65536/);
  }),
);

test(
  'an SDU far longer than the window gets through',
  simulated(async (world) => {
    const { near, far } = await world.pair('instant', { mtu: 65535, mps: 100, credits: 2 });
    expect(await carries(near, far, [noise(65535), noise(5000)])).toBe(true);
  }),
);

test(
  'bounds the SDUs that wait for credits',
  simulated(async (world) => {
    const { channel } = await open(world, {}, { credits: 0 });
    for (let sdu = 0; sdu < MAX_PENDING_SDUS; sdu++) void channel.send(noise(1));
    await expect(channel.send(noise(1))).rejects.toMatchObject({ code: 'QUEUE_FULL' });
  }),
);
