import { randomBytes } from 'node:crypto';
import { connect } from 'bpble';
import { Lab, until } from '../harness.js';
import { type Figure, median } from './figure.js';
import { receiveMany, sendMany } from './pair.js';

/* How the daemon fares as its store grows. */

const SAMPLE = 5000;
const ROUNDS = 5;
const PAYLOAD = randomBytes(100);

/** With `held` bundles waiting for an absent node, times bundles that cross a link to another. */
async function measure(held: number): Promise<{ start: number; memory: number; cost: number }> {
  const lab = new Lab();
  try {
    const { adapters } = await lab.sim(['--model', 'instant']);
    const [near, far] = adapters as [(typeof adapters)[0], (typeof adapters)[0]];
    const filling = await lab.daemon('a', ['--id', 'ipn:1.0', '--adapter', 'none']);
    await sendMany(await connect(lab.path('a')), 'ipn:9.1', PAYLOAD, held);
    const fillingMemory = filling.memory();
    await filling.kill('SIGKILL');
    await lab.daemon('b', ['--id', 'ipn:2.0', '--adapter', far.adapter, '--raw', '--listen']);

    const began = performance.now();
    const link = ['--adapter', near.adapter, '--raw', '--connect', far.address, '--reaches', 'ipn:2.*'];
    const daemon = await lab.daemon('a', ['--id', 'ipn:1.0', ...link]);
    const a = await connect(lab.path('a'));
    const { stored } = await a.status();
    const start = performance.now() - began;
    if (stored !== held) throw new Error(`${stored} of ${held} bundles were there after the restart`);

    const b = await connect(lab.path('b'));
    await until(async () => (await a.status()).contacts[0]?.state === 'started');
    const costs: number[] = [];
    for (let round = 0; round < ROUNDS; round++) {
      const from = performance.now();
      await Promise.all([sendMany(a, 'ipn:2.1', PAYLOAD, SAMPLE), receiveMany(b, 'ipn:2.1', SAMPLE)]);
      costs.push(((performance.now() - from) / SAMPLE) * 1000);
    }
    const cost = median(costs);
    return { start, memory: Math.max(fillingMemory, daemon.memory()) / 1e6, cost };
  } finally {
    await lab.close();
  }
}

export async function storeFigures(): Promise<Figure[]> {
  const few = await measure(10_000);
  const many = await measure(100_000);
  return [
    { name: 'start after SIGKILL, 100,000 held (ms)', value: many.start, most: 2000 },
    { name: 'peak resident, 100,000 held (MB)', value: many.memory, most: 150 },
    { name: 'cost per bundle, 10,000 held (us)', value: few.cost },
    { name: 'cost per bundle, 100,000 held (us)', value: many.cost, most: few.cost * 1.5 },
  ];
}
