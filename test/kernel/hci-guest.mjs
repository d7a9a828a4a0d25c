// Runs inside the VM, and prints what it saw as one line of JSON for each scenario.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { createInterface } from 'node:readline';
import { isAdapterUp } from '../../dist/ble/adapter.js';
import { decodeBundle } from '../../dist/bundle/decode.js';
import { openNode } from '../../dist/index.js';
import { Simulator } from '../../dist/sim/server.js';

const ADDRESSES = ['00:AA:01:00:00:00', '00:AA:01:01:00:01'];
const TEXTS = ['hello', 'several frames '.repeat(58), 'bye'];
const log = { debug() {}, info: console.error, warn: console.error };
const report = (name, value) => console.log(`${name} ${JSON.stringify(value)}`);
const open = (n, options) =>
  openNode({ id: `ipn:${n}.0`, dir: mkdtempSync(`${tmpdir()}/node-`), manageState: true, log, ...options });
// btmgmt needs a stdin that it can poll.
const btmgmt = (...args) => execFileSync('sh', ['-c', `sleep 1 | btmgmt ${args.join(' ')}`]);

async function receiveAll(node, endpoint) {
  const texts = [];
  for await (const delivery of node.receive(endpoint, { signal: AbortSignal.timeout(60_000) })) {
    texts.push(String(await delivery.bytes()));
    await delivery.confirm();
    if (texts.length === TEXTS.length) return texts;
  }
}

async function encodedBundles() {
  const source = await open(2, { adapter: 'none' });
  for (const text of TEXTS) await source.send('ipn:1.1', text);
  const lines = [];
  for await (const { number } of source.bundles()) {
    for await (const chunk of source.exportBundle(number)) lines.push(chunk.toString('hex'));
    lines.push('\n');
  }
  await source.close();
  return lines.join('');
}

async function withKernelSocket(role, name = role, adapter = 'hci0', [ours, kernel] = ADDRESSES) {
  const node = await open(1, { adapter, mode: 'raw', psm: 0xc1 });
  if (role === 'server') await node.addContact({ id: 'kernel', role });
  const args = role === 'client' ? ['listen', kernel] : ['connect', kernel, ours];
  const peer = spawn('/usr/bin/python3', ['test/kernel/peer.py', ...args]);
  peer.stderr.pipe(process.stderr);
  if (role === 'client') {
    await once(peer.stderr, 'data');
    await node.addContact({ id: 'kernel', role, address: kernel });
  }
  peer.stdin.write(await encodedBundles());
  for (const text of TEXTS) await node.send('ipn:2.1', text);
  const theirs = [];
  for await (const line of createInterface({ input: peer.stdout })) {
    if (theirs.push(String(decodeBundle(Buffer.from(line, 'hex')).payload)) === TEXTS.length) break;
  }
  report(name, { ours: await receiveAll(node, 'ipn:1.1'), theirs });
  await node.close();
  peer.kill();
}

async function betweenOurNodes(name, options) {
  const [a, b] = [await open(1, { adapter: 'hci0', ...options }), await open(2, { adapter: 'hci1', ...options })];
  await b.addContact({ id: 'a', role: 'server' });
  await a.addContact({ id: 'b', role: 'client', address: ADDRESSES[1] });
  for (const text of TEXTS) await Promise.all([a.send('ipn:2.1', text), b.send('ipn:1.1', text)]);
  report(name, { ours: await receiveAll(a, 'ipn:1.1'), theirs: await receiveAll(b, 'ipn:2.1') });
  await Promise.all([a.close(), b.close()]);
}

/** The kernel's own host runs a simulated controller as hci2, and dials our node through it. */
async function kernelOnSimulator() {
  const simulator = await Simulator.start(mkdtempSync(`${tmpdir()}/air-`), { model: 'nrf52' });
  const [ours, theirs] = simulator.adapters;
  const bridge = spawn('/usr/bin/python3', ['test/kernel/vhci.py', theirs.adapter.slice('unix:'.length)], {
    stdio: 'inherit',
  });
  // Asynchronously, since this process is also the controller.
  const powerOn = 'until sleep 1 | btmgmt --index 2 power on | grep powered; do :; done';
  await once(spawn('sh', ['-c', powerOn]), 'exit');
  await withKernelSocket('server', 'simulator', ours.adapter, [ours.address, theirs.address]);
  bridge.kill();
  await simulator.close();
}

report('texts', TEXTS);
btmgmt('--index 1 power on');
const holder = await open(1, { adapter: 'hci1' });
const refusal = (adapter) => open(2, { adapter }).catch((error) => error.code);
const [held, missing] = [await refusal('hci1'), await refusal('hci9')];
await holder.close();
report('adapter', { held, missing, upAgain: isAdapterUp(1) });

await withKernelSocket('server');
btmgmt('--index 1 connectable on');
btmgmt('--index 1 advertising on');
await withKernelSocket('client');
btmgmt('--index 1 advertising off');
await betweenOurNodes('raw', { mode: 'raw' });
await betweenOurNodes('session', { open: true });
await kernelOnSimulator();
