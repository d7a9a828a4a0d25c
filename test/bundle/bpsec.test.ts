import { createHash } from 'node:crypto';
import { expect, test } from 'vitest';
import { atOnce } from '../../src/base/steps.js';
import { encrypt } from '../../src/bundle/bpsec/confidentiality.js';
import { sign } from '../../src/bundle/bpsec/integrity.js';
import { accept } from '../../src/bundle/bpsec/rules.js';
import { payloadOf } from '../../src/bundle/bundle.js';
import { decodeBundle } from '../../src/bundle/decode.js';
import { encodeBundle } from '../../src/bundle/encode.js';
import { allVectors, hasVectors, readVector } from '../vectors.js';

const hex = (text) => text && Buffer.from(text, 'hex');
const secured = allVectors().filter(({ keys }) => keys);

function load(bytes) {
  const { head, payload } = decodeBundle(bytes);
  return { head, payload: payloadOf(payload) };
}

function sink() {
  const chunks = [];
  return { write: (chunk) => void chunks.push(chunk), finish: () => payloadOf(Buffer.concat(chunks)) };
}

const open = (bytes, { hmac, aes, kek }, require = false) =>
  atOnce(accept(load(bytes), { sign: hex(hmac), encrypt: hex(kek ?? aes), require }, sink()));

test.skipIf(!hasVectors)('the vectors hold the RFC examples and others', () => {
  expect(secured.filter(({ original }) => original)).toHaveLength(4);
  expect(secured.length).toBeGreaterThanOrEqual(16);
});

test.for(secured.filter(({ securityVerifies }) => securityVerifies))(
  '$path verifies or decrypts',
  ({ path, keys, plaintextPayloadSha256 }) => {
    const { payload } = open(readVector(path), keys);
    expect(createHash('sha256').update(payload.read(0, payload.length)).digest('hex')).toBe(plaintextPayloadSha256);
    for (const name of Object.keys(keys).filter((name) => !(name === 'aes' && keys.kek)))
      expect(() => open(readVector(path), { ...keys, [name]: keys[name].replace(/^../, '00') })).toThrow(/key/);
  },
);

test.for(secured.filter(({ securityVerifies }) => securityVerifies === false))('$path fails', ({ path, keys }) => {
  expect(() => open(readVector(path), keys)).toThrow(/block 1 was altered/);
});

test.for(secured.filter(({ securityContext }) => securityContext))(
  '$path, of another context, never counts as protected',
  ({ path }) => {
    expect(() => open(readVector(path), { hmac: '00'.repeat(16) }, true)).toThrow(/not supported|must be signed/);
  },
);

const source = 'ipn:2.1';
const signing = (operation, bits) => (bundle, keys) => ({
  ...bundle,
  head: atOnce(sign(bundle.head, bundle.payload, { source, key: hex(keys.hmac), ...operation }, bits)),
});
const encrypting = (operation) => (bundle, keys) => {
  const out = sink();
  const settings = { source, key: hex(keys.aes), kek: hex(keys.kek), ...operation };
  return {
    head: atOnce(encrypt(bundle.head, bundle.payload, settings, Buffer.from('Twelve121212'), out.write)),
    payload: out.finish(),
  };
};

test.skipIf(!hasVectors).for([
  ['a1', [signing({ targets: [1], scope: 0 }, 512)]],
  ['a2', [encrypting({ targets: [1], scope: 0 })]],
  ['a3', [signing({ targets: [0, 2], scope: 0, source: 'ipn:3.0' }, 256), encrypting({ targets: [1], scope: 0 })]],
  ['a4', [signing({ targets: [1], scope: 7, number: 3 }, 384), encrypting({ targets: [3, 1], scope: 7 })]],
])('example %s of RFC 9173 is reproduced byte for byte', ([name, steps]) => {
  const { keys, path, original } = secured.find(({ file }) => file === `${name}-secured.cbor`);
  const { head, payload } = steps.reduce((bundle, step) => step(bundle, keys), load(readVector(`rfc9173/${original}`)));
  expect(encodeBundle(head, payload).toString('hex')).toBe(readVector(path).toString('hex'));
});
