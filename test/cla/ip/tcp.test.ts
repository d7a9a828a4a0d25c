import { execFileSync, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseEndpoint } from '../../../src/cla/ip/endpoint.js';
import { scratch } from '../../agent/rig.js';
import { bench, freePort, introduce, linksOf } from '../bench.js';

test.for([
  ['4000', '127.0.0.1', 4000],
  [':0xfa0', '127.0.0.1', 4000],
  [' Gateway.Example ', 'gateway.example', 4556],
  ['[::1]:80', '::1', 80],
  ['::', '::', 4556],
  ['0.0.0.0:1', '0.0.0.0', 1],
])('%j is a host and port', ([text, host, port]) => {
  expect(parseEndpoint(text)).toEqual({ host, port });
});

test.for(['', '0', 'a:65536', '[nowhere]:1', 'a b:1'])('%j is not', (text) => {
  expect(() => parseEndpoint(text)).toThrow(/not a host and port/);
});

async function meet(server, client, options = {}) {
  const { node } = await bench();
  const [a, b, address] = [
    await node(0, { adapter: 'none' }),
    await node(1, { adapter: 'none', ...options }),
    `${await freePort()}`,
  ];
  await a.addContact({ id: 'in', mode: 'tcp', role: 'server', address, ...server });
  await b.addContact({ id: 'out', mode: 'tcp', role: 'client', address, ...client });
  return { a, b };
}

test.for([
  ['a stranger', {}, /ipn:2.0 is not admitted: .* bpble trust/],
  ['a peer in plain text', { plain: true }, /not admitted without TLS/],
])('TCP turns away %s', async ([, client, message]) => {
  const { a } = await meet({}, client);
  await a.logs(message);
  expect(await linksOf(a)).toEqual([]);
});

test('a peer can have a session on TCP beside one on BLE', async () => {
  const { node } = await bench();
  const [a, b, address] = [await node(0, { discover: true }), await node(1, { discover: true }), `${await freePort()}`];
  await introduce(a, b);
  await a.ping('ipn:2.0');
  await b.addContact({ id: 'in', mode: 'tcp', role: 'server', address });
  await a.addContact({ id: 'out', mode: 'tcp', role: 'client', address });
  await a.logs(/contact out: link to ipn:2.0 is up/);
  for (const _ of [1, 2, 3]) await a.ping('ipn:2.0');
  expect([(await linksOf(a)).length, (await linksOf(b)).length]).toEqual([2, 2]);
});

describe.skipIf(spawnSync('openssl', ['version']).status !== 0)('with certificates that OpenSSL issued', () => {
  function authority() {
    const dir = scratch();
    const make = (name, ...args) => {
      const [cert, key] = [join(dir, `${name}.crt`), join(dir, `${name}.key`)];
      const kind = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes'];
      execFileSync(
        'openssl',
        ['req', '-x509', ...kind, '-subj', `/CN=${name}`, '-out', cert, '-keyout', key, ...args],
        { stdio: 'pipe' },
      );
      return { cert, key };
    };
    const ca = make('ca');
    const issue = (node, ...args) =>
      make(
        `node-${node.slice(4)}`,
        '-CA',
        ca.cert,
        '-CAkey',
        ca.key,
        '-addext',
        `subjectAltName=otherName:1.3.6.1.5.5.7.8.11;IA5:${node}`,
        ...args,
      );
    return { ca: ca.cert, issue };
  }

  test('both ends admit a node that their CA has certified', async () => {
    const { ca, issue } = authority();
    const { a, b } = await meet({ ca, ...issue('ipn:1.0') }, { ca, ...issue('ipn:2.0') });
    await b.ping('ipn:1.0');
    expect([...(await linksOf(a)), ...(await linksOf(b))].map(({ security }) => security)).toEqual(['ca', 'ca']);
  });

  test.for([
    ['another ID', (ours) => ours.issue('ipn:9.0'), /does not hold that node ID/],
    [
      'no use for TLS',
      (ours) => ours.issue('ipn:2.0', '-addext', 'extendedKeyUsage=1.3.6.1.5.5.7.3.35'),
      /needs serverAuth and clientAuth/,
    ],
    ['another CA', () => authority().issue('ipn:2.0'), /fails against the CA/],
  ])('a certificate of %s is refused', async ([, issue, message]) => {
    const ours = authority();
    const { a } = await meet({ ca: ours.ca }, issue(ours), { open: true });
    await a.logs(message);
    expect(await linksOf(a)).toEqual([]);
  });
});
