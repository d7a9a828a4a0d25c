import { describe, expect, test } from 'vitest';
import { inWorld, noise, PSM, simulated } from '../../sim/world.js';
import { radioContract } from '../radio-contract.js';

describe.each(['instant', 'pi3', 'nrf52'])('HciRadio on %s controllers', (model) => {
  radioContract((body) =>
    simulated((world) =>
      body({
        signal: world.signal,
        pass: (ms) => world.pass(ms),
        radio: async (options) => (await world.node(model, options)).radio,
      }),
    ),
  );
});

test.each([{ mtu: 22 }, { mtu: 65536 }, { mps: 22 }, { credits: 0 }, { credits: 65536 }, { psm: 0x10000 }])(
  'refuses the channel option %o',
  (bad) =>
    inWorld(async (world) => {
      const { radio, address } = await world.node();
      const options = { psm: PSM, mtu: 100, ...bad };
      expect(() => radio.listen(options, () => {}, world.signal)).toThrow(Object.keys(bad)[0]);
      await expect(radio.connect(address, options)).rejects.toMatchObject({ code: 'BAD_CHANNEL' });
    }),
);

test(
  'refuses service data that no advertisement can hold',
  simulated(async (world) => {
    const { radio } = await world.node();
    const service = { uuid: 'ab'.repeat(16), data: noise(11), characteristics: {} };
    expect(() => radio.advertise({ name: 'x', service })).toThrow(/at most 10/);
  }),
);

test(
  'leaves no timer behind',
  simulated(async (world) => {
    await world.pair('pi4');
    await world.close();
    await world.pass(0);
    expect(world.clock.pending).toBe(0);
  }),
);
