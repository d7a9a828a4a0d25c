import { expect, test } from 'vitest';
import { Op } from '../../../src/ble/hci/codes.js';
import { MODELS } from '../../../src/sim/models.js';
import { carries, causeOfClose, dial, inWorld, manySdus, simulated } from '../../sim/world.js';

const NO_BREACH = { overruns: 0, badPackets: 0 };

test.each([
  [1, 27],
  [1, 192],
  [3, 27],
  [3, 251],
])('two busy links never overrun %i buffers of %i bytes', (buffers, bufferLength) =>
  inWorld(async (world) => {
    const hub = await world.node({ ...MODELS.pi4, buffers, bufferLength });
    const links = [await dial(hub, await world.server('pi4')), await dial(hub, await world.server('pi4'))];
    const transfers = links.map((ends) => carries(...ends, manySdus(20, 300)));
    expect(await Promise.all(transfers)).toEqual([true, true]);
    expect(hub.controller.breaches).toEqual(NO_BREACH);
  }),
);

test.each([1, 3])("a dropped link's share of %i buffers is freed", (buffers) =>
  inWorld(async (world) => {
    const hub = await world.node({ ...MODELS.pi4, buffers });
    const lost = await world.server('pi4');
    const [doomed] = await dial(hub, lost);
    world.air.setInRange(hub.controller, lost.controller, false);
    const sends = await Promise.allSettled(manySdus(10, 200).map((sdu) => doomed.send(sdu)));
    expect(sends.filter(({ status }) => status === 'rejected')).toHaveLength(10);
    await causeOfClose(doomed);
    expect(await carries(...(await dial(hub, await world.server('pi4'))), manySdus(10, 200))).toBe(true);
    expect(hub.controller.breaches).toEqual(NO_BREACH);
  }),
);

test(
  'a silent link leaves a buffer for the others',
  simulated(async (world) => {
    const hub = await world.node({ ...MODELS.pi4, buffers: 3 });
    const lost = await world.server('pi4');
    const [silent] = await dial(hub, lost);
    const live = await dial(hub, await world.server('pi4'));
    world.air.setInRange(hub.controller, lost.controller, false);
    void Promise.allSettled(manySdus(10, 200).map((sdu) => silent.send(sdu)));
    expect(await carries(...live, manySdus(10, 200))).toBe(true);
    expect(silent.closed.aborted).toBe(false);
  }),
);

test(
  'uses the BR/EDR pool when LE Read Buffer Size answers 0',
  simulated(async (world) => {
    const { client, near, far } = await world.pair({
      ...MODELS.pi4,
      sharedBuffers: true,
      buffers: 3,
      bufferLength: 100,
    });
    expect(await carries(near, far, manySdus(20, 500))).toBe(true);
    expect(client.commands).toContain(Op.ReadBufferSize);
    expect(client.controller.breaches).toEqual(NO_BREACH);
  }),
);
