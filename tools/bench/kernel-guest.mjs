// Runs inside the VM: the kernel's own host at both ends of a simulated link, with its default settings.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { Simulator } from '../../dist/sim/server.js';

const [SDU, COUNT, WARM_UP] = [1000, 60, 20];
const children = [];
const python = (...args) => children[children.push(spawn('/usr/bin/python3', args)) - 1];
const btmgmt = (index, command) =>
  once(
    spawn('sh', ['-c', `until sleep 1 | btmgmt --index ${index} ${command} | grep -q complete; do :; done`]),
    'exit',
  );

for (const model of ['pi3', 'pi4', 'nrf52']) {
  const simulator = await Simulator.start(mkdtempSync(`${tmpdir()}/air-`), { model });
  const { adapters } = simulator;
  let index = 0;
  for (const { adapter } of adapters) {
    python('test/kernel/vhci.py', adapter.slice('unix:'.length));
    await btmgmt(++index, 'power on');
  }
  for (const command of ['connectable on', 'advertising on']) await btmgmt(index, command);
  const receiver = python('test/kernel/peer.py', 'listen', adapters[1].address);
  await once(receiver.stderr, 'data');
  python('test/kernel/peer.py', 'connect', adapters[0].address, adapters[1].address).stdin.write(
    `${'00'.repeat(SDU)}\n`.repeat(COUNT),
  );
  const marks = [];
  let count = 0;
  for await (const _ of createInterface({ input: receiver.stdout })) {
    if (++count === WARM_UP || count === COUNT) marks.push({ time: performance.now(), idle: cpus()[0].times.idle });
    if (count === COUNT) break;
  }
  const elapsed = marks[1].time - marks[0].time;
  console.log(
    `result ${model} ${((COUNT - WARM_UP) * SDU) / elapsed} ${1 - (marks[1].idle - marks[0].idle) / elapsed}`,
  );
  for (const child of children.splice(0)) child.kill();
  await simulator.close();
  await sleep(2000);
}
process.exit();
