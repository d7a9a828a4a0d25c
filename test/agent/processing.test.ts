import { expect, test } from 'vitest';
import { AGE, getExtension, HOP_COUNT, PREVIOUS_NODE } from '../../src/bundle/blocks.js';
import { ANY_REPORT, BlockFlag, BundleFlag } from '../../src/bundle/bundle.js';
import { decodeBundle } from '../../src/bundle/decode.js';
import { decodeReport, Reason } from '../../src/bundle/report.js';
import { bundle, HOUR, NOW, Rig } from './rig.js';

const far = (fields = {}) => bundle({ destination: 'ipn:9.1', ...fields });
const reportsOn = async (link) =>
  (await link.drain()).map(({ payload }) => decodeReport(payload)).map(({ statuses, reason }) => [...statuses, reason]);

test('a bundle waits for its application, and leaves the store only when confirmed', async () => {
  const rig = new Rig();
  rig.arrive(bundle());
  expect(await rig.receive('ipn:1.1', false)).toEqual(['data']);
  await rig.restart();
  expect(await rig.receive()).toEqual(['data']);
  expect(rig.agent.store.count).toBe(0);
});

test('forwarding keeps the primary block and unknown flags, and updates previous node, hop count and age', async () => {
  const rig = new Rig();
  const eids = [
    [2, [0, 9, 1]],
    [2, [5, 1]],
    [1, 0],
  ];
  const bytes = far({
    eids,
    crcType: 2,
    flags: 2n ** 63n + 0x100n,
    blocks: [
      [6, [2, [4, 0]]],
      [10, [5, 1]],
      [7, 40],
      [200, 'x', 0x48],
    ],
  });
  rig.arrive(bytes);
  rig.pass(1000);
  await rig.restart(() => rig.pass(500));
  const [{ head }] = await rig.link().drain();
  const original = decodeBundle(bytes).head;
  expect(head.primary.encoded).toEqual(original.primary.encoded);
  expect(head.blocks.find(({ type }) => type === 200)).toEqual(original.blocks[3]);
  expect([PREVIOUS_NODE, HOP_COUNT, AGE].map((kind) => getExtension(head, kind))).toEqual([
    'ipn:1.0',
    { limit: 5, count: 2 },
    1540,
  ]);
});

test('our own bundles have a primary CRC and no previous node', async () => {
  const rig = new Rig();
  rig.send('ipn:9.1');
  const [{ head }] = await rig.link().drain();
  expect([head.primary.crcType, head.primary.creationTime, head.blocks.map(({ type }) => type)]).toEqual([
    1,
    NOW,
    [7, 10],
  ]);
  expect(() => rig.send('ipn:9.1', 'x', { source: 'ipn:2.1' })).toThrow(/not an endpoint of this node/);
});

test.for([[200], [10]])('a block of type %i that cannot be processed obeys its flags', async ([type]) => {
  const rig = new Rig({ reports: true });
  const [onward, back] = [rig.link('next', { reaches: ['ipn:9.*'] }), rig.link('back', { reaches: ['ipn:5.*'] })];
  for (const flags of [0, BlockFlag.DiscardIfUnknown, BlockFlag.ReportIfUnknown])
    rig.arrive(far({ blocks: [[type, 'junk', flags]] }));
  expect(() => rig.arrive(far({ blocks: [[type, 'junk', BlockFlag.DeleteIfUnknown]] }))).toThrow(/block unsupported/);
  expect((await onward.drain()).map(({ head }) => head.blocks.some((block) => block.type === type))).toEqual([
    true,
    false,
    true,
  ]);
  expect(await reportsOn(back)).toEqual([['received', Reason.BlockUnsupported]]);
});

test('a bundle at its hop limit is delivered but not forwarded', async () => {
  const rig = new Rig();
  rig.arrive(bundle({ blocks: [[10, [2, 2]]] }));
  expect(() => rig.arrive(far({ blocks: [[10, [2, 2]]] }))).toThrow(/hop limit/);
  expect(() => rig.arrive(bundle({ blocks: [[10, [2, 3]]] }))).toThrow(/hop limit/);
  expect(await rig.receive()).toEqual(['data']);
});

test('a bad CRC is refused and counted', () => {
  const rig = new Rig();
  const bytes = bundle();
  bytes[bytes.length - 8] ^= 1;
  expect(() => rig.arrive(bytes)).toThrow(/CRC/);
  expect([rig.agent.store.count, rig.agent.counters.values]).toEqual([0, { 'refused: bad crc': 1 }]);
});

test('an expired bundle is deleted, logged and counted, on arrival or in the store', async () => {
  const rig = new Rig();
  expect(() => rig.arrive(bundle({ creationTime: NOW - 2 * HOUR }))).toThrow(/lifetime expired/);
  rig.arrive(bundle({ creationTime: 0, blocks: [[7, HOUR - 10]] }));
  rig.arrive(bundle({ creationTime: 0, text: 'aged from arrival' }));
  rig.pass(11);
  await rig.agent.upkeep();
  expect(rig.agent.store.count).toBe(1);
  rig.pass(HOUR);
  expect(await rig.receive()).toEqual([]);
  expect(rig.agent.counters.values['deleted: lifetime expired']).toBe(3);
  expect(rig.warnings).toHaveLength(3);
});

test.for([
  [
    true,
    [
      ['received', 0],
      ['received', 0],
      ['received', 0],
      ['forwarded', 0],
      ['delivered', 0],
      ['deleted', 1],
    ],
  ],
  [false, [['delivered', 0]]],
])('with reports set to %s, those asked for are sent or withheld', async ([reports, expected]) => {
  const rig = new Rig({ reports });
  const flags = ANY_REPORT | BundleFlag.StatusTime;
  for (const destination of ['ipn:9.1', 'ipn:1.1', 'ipn:8.1']) rig.arrive(bundle({ destination, flags }));
  for (const reportTo of ['ipn:0.0', 'ipn:0.4', 'dtn:none']) rig.arrive(bundle({ flags, reportTo }));
  await rig.link('next', { reaches: ['ipn:9.*'] }).drain();
  await rig.receive();
  rig.pass(HOUR + 1);
  await rig.agent.upkeep();
  expect(await reportsOn(rig.link('back'))).toEqual(expected);
});

test.for([
  ['no primary CRC', { crcType: 0 }],
  ['a dtn EID without its last slash', { source: 'dtn://node' }],
  ['creation time 0 and no age block', { creationTime: 0 }],
])('%s is a warning, and refused under strict policy', ([, fields]) => {
  expect(new Rig().arrive(bundle(fields)).warnings).toHaveLength(1);
  expect(() => new Rig({ strict: true }).arrive(bundle(fields))).toThrow(/strict policy/);
});

test('the echo service answers, but never another echo service', async () => {
  const rig = new Rig();
  const { port, drain } = rig.link();
  rig.arrive(bundle({ destination: 'ipn:1.7', source: 'ipn:5.7', text: 'loop' }));
  rig.arrive(bundle({ destination: 'ipn:1.7', text: 'ping' }));
  const { head, payload } = decodeBundle(Buffer.concat([...(await port.next(new AbortController().signal)).chunks()]));
  expect([head.primary.source, head.primary.destination, String(payload)]).toEqual(['ipn:1.7', 'ipn:5.1', 'ping']);
  expect(await drain()).toEqual([]);
});
