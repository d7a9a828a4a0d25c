import { execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { HciRadio } from '../../../../src/ble/hci/radio.js';
import { unixTransport } from '../../../../src/ble/hci/transport/stream.js';
import { Simulator } from '../../../../src/sim/server.js';
import { carries, dial, noise, serve } from '../../../sim/world.js';

const dir = mkdtempSync(join(tmpdir(), 'bpble-'));
afterAll(() => rmSync(dir, { recursive: true }));

const FIELDS = [
  'frame.time_epoch',
  'hci_h4.direction',
  'bthci_cmd.opcode',
  'btl2cap.le_psm',
  'btl2cap.le_sdu_length',
  '_ws.malformed',
];

function dissect(file) {
  const args = ['-n', '-r', file, '-T', 'fields', ...FIELDS.flatMap((field) => ['-e', field])];
  const lines = execFileSync('tshark', args, { encoding: 'utf8', stdio: 'pipe' }).split('\n').filter(Boolean);
  return lines.map((line) => {
    const [time, direction, opcode, psm, sduLength, malformed] = line.split('\t');
    return { time: Number(time), received: Number(direction) === 1, opcode, psm, sduLength, malformed };
  });
}

test('tshark reads a capture as the conversation that took place', async ({ skip }) => {
  skip(spawnSync('which', ['tshark']).status !== 0, 'tshark is not installed');
  const capture = join(dir, 'hci.btsnoop');
  const start = Date.now() / 1000;
  const simulator = await Simulator.start(dir, { model: 'nrf52' });
  const client = await HciRadio.open(unixTransport(join(dir, '0.sock')), { capture });
  const server = await HciRadio.open(unixTransport(join(dir, '1.sock')));
  const life = new AbortController();
  client.advertise({ name: 'client', service: { uuid: 'ab'.repeat(16), data: noise(10), characteristics: {} } });
  client.scan(() => {}, life.signal);
  const [near, far] = await dial({ radio: client }, { address: server.address, accepted: serve(server, life.signal) });
  await Promise.all([carries(near, far, [noise(600)]), carries(far, near, [noise(30)])]);
  await Promise.all([client.close(), server.close()]);
  await simulator.close();

  const frames = dissect(capture);
  expect(frames[0]).toMatchObject({ opcode: '0x0c03', received: false });
  expect(Math.abs(frames[0].time - start)).toBeLessThan(600);
  expect(frames.filter(({ malformed }) => malformed)).toEqual([]);
  for (const expected of [
    { opcode: '0x2022' },
    { opcode: '0x2032' },
    { psm: '0x00c1', received: false },
    { sduLength: '600', received: false },
    { sduLength: '30', received: true },
  ]) {
    expect(frames).toContainEqual(expect.objectContaining(expected));
  }
});

test('a capture that cannot be written stops the open', async () => {
  const capture = join(dir, 'absent', 'hci.btsnoop');
  await expect(HciRadio.open(unixTransport(join(dir, '0.sock')), { capture })).rejects.toMatchObject({
    code: 'BAD_PATH',
  });
});
