import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { HciRadio } from '../../src/ble/hci/radio.js';
import { unixTransport } from '../../src/ble/hci/transport/stream.js';
import { Simulator } from '../../src/sim/server.js';
import { dial, serve } from './world.js';

async function start(options = {}) {
  const dir = mkdtempSync(join(tmpdir(), 'bpble-'));
  const simulator = await Simulator.start(dir, options);
  onTestFinished(() => simulator.close().then(() => rmSync(dir, { recursive: true })));
  const node = async (index) => {
    const radio = await HciRadio.open(unixTransport(join(dir, `${index}.sock`)));
    onTestFinished(() => radio.close());
    return { radio, address: radio.address, accepted: serve(radio, new AbortController().signal) };
  };
  return { dir, simulator, node };
}

test('serves a socket for each adapter, with a fixed address, until it closes', async () => {
  const { dir, simulator } = await start({ adapters: 3 });
  expect(simulator.adapters[2]).toEqual({ adapter: `unix:${join(dir, '2.sock')}`, address: '02:B1:E0:00:00:03' });
  expect(readdirSync(dir)).toEqual(['0.sock', '1.sock', '2.sock']);
  await simulator.close();
  expect(readdirSync(dir)).toEqual([]);
});

test('will not take the sockets of a running simulator', async () => {
  const { dir, node } = await start();
  await expect(Simulator.start(dir)).rejects.toMatchObject({ code: 'ALREADY_RUNNING' });
  expect((await node(1)).address.mac).toBe('02:B1:E0:00:00:02');
});

test('cuts and joins adapters by number', async () => {
  const { simulator, node } = await start({ model: 'instant' });
  const [a, b] = [await node(0), await node(1)];
  simulator.cut(1, 0);
  await expect(dial(a, b, { timeout: 300 })).rejects.toMatchObject({ code: 'PEER_ABSENT' });
  simulator.join(0, 1);
  expect((await dial(a, b))[0].peer).toEqual(b.address);
  expect(() => simulator.cut(0, 2)).toThrow(/no adapter 2; they are 0 to 1/);
});
