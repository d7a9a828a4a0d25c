import { expect, test } from 'vitest';
import { ANY_REPORT, BundleFlag } from '../../src/bundle/bundle.js';
import { dissect, hasTshark } from '../tshark.js';
import { bundle, HOUR, Rig } from './rig.js';

test.skipIf(!hasTshark)('tshark decodes our fragments and all four status reports', async () => {
  const rig = new Rig({ reports: true });
  const flags = ANY_REPORT | BundleFlag.StatusTime;
  for (const destination of ['ipn:9.1', 'ipn:1.1', 'ipn:8.1']) rig.arrive(bundle({ destination, flags }));
  rig.send('ipn:9.1', 'x'.repeat(2500), { priority: 'bulk' });
  const sent = await rig.link('next', { reaches: ['ipn:9.*'] }).drain();
  await rig.receive();
  rig.pass(HOUR + 1);
  await rig.agent.upkeep();
  sent.push(...(await rig.link('back').drain()));

  const count = dissect(
    sent.map(({ bytes }) => ({ bytes })),
    '-u',
  );
  expect(count('bpv7.crc_status == 1')).toBe(sent.length);
  expect(count('_ws.malformed || _ws.expert.severity == error || bpv7.crc_status == 0')).toBe(0);
  expect(count('bpv7.primary.frag_offset')).toBe(3);
  expect(count('bpv7.status_rep')).toBe(6);
});
