import { execFileSync } from 'node:child_process';
import type { Figure } from './figure.js';
import { limitOf } from './radio.js';

/** The guest's one emulated core runs the simulator too. Above this load the figure would measure QEMU. */
const FAIR_LOAD = 0.8;

/** Two plain kernel sockets on the simulator, in the VM. */
export async function kernelFigures(): Promise<Figure[]> {
  const output = execFileSync('tools/bt-vm', ['-n', '1', '--', process.execPath, 'tools/bench/kernel-guest.mjs'], {
    encoding: 'utf8',
  });
  return [...output.matchAll(/^result (\w+) (\S+) (\S+)$/gm)].map(([, model, rate, load]) => ({
    name: `${model}: plain kernel sockets (kB/s)`,
    value: Number(rate),
    beside: `${((Number(rate) / limitOf(model as 'pi4')) * 100).toFixed(1)}% of the limit; guest ${(Number(load) * 100).toFixed(0)}% busy${Number(load) > FAIR_LOAD ? ', so not fair' : ''}`,
  }));
}
