import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MODELS } from '../../../src/sim/models.js';
import { carries, inWorld, noise } from '../../sim/world.js';

const end = fc.record({
  credits: fc.oneof(fc.integer({ min: 1, max: 8 }), fc.constantFrom(256, 65535)),
  mtu: fc.oneof(fc.integer({ min: 23, max: 3000 }), fc.constantFrom(23, 245, 246, 1000)),
  mps: fc.oneof(fc.integer({ min: 23, max: 300 }), fc.constantFrom(23, 247, 65533)),
});
const percentages = fc.array(fc.nat(100), { maxLength: 6 });
const buffers = fc.record({ buffers: fc.constantFrom(1, 3, 8), bufferLength: fc.constantFrom(27, 192, 251) });

test('any credits, MTU and MPS carry any SDUs both ways', () =>
  fc.assert(
    fc.asyncProperty(end, end, percentages, buffers, (ours, theirs, sizes, pool) =>
      inWorld(async (world) => {
        const { near, far } = await world.pair({ ...MODELS.instant, ...pool }, ours, theirs);
        const sdusFor = ({ mtu }) => [...sizes, 100].map((size, index) => noise(Math.floor((mtu * size) / 100), index));
        const transfers = [carries(near, far, sdusFor(theirs)), carries(far, near, sdusFor(ours))];
        expect(await Promise.all(transfers)).toEqual([true, true]);
        expect([near.closed.aborted, far.closed.aborted]).toEqual([false, false]);
      }),
    ),
    { seed: 9174, numRuns: 150 },
  ));
