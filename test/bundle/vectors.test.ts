import { createHash } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { payloadOf } from '../../src/bundle/bundle.js';
import { decodeWhole } from '../../src/bundle/cbor.js';
import { decodeBundle } from '../../src/bundle/decode.js';
import { decodeEid } from '../../src/bundle/eid.js';
import { encodeBundle, makeBlock, makePrimary, wireEids } from '../../src/bundle/encode.js';
import { warningsFor } from '../../src/bundle/policy.js';
import { allVectors, hasVectors, readVector } from '../vectors.js';

const WARNINGS = {
  'primary-no-crc': /no CRC/,
  'no-age-block': /no age block/,
  'dtn-eid-syntax': /not of the form/,
  'anonymous-flags': /anonymous/,
};

describe.skipIf(!hasVectors)("other implementations' bundles", () => {
  test('are there to be read', () => expect(allVectors().length).toBeGreaterThan(50));

  test.for(allVectors().map((vector) => [vector.path, vector]))('%s', ([path, vector]) => {
    const bytes = readVector(path);
    const { violations = [] } = vector;
    if (vector.kind === 'eid') {
      const read = () => decodeEid(decodeWhole(bytes));
      if (vector.valid) expect(read()).toBe(vector.eid);
      else expect(read).toThrow(/2 or 3 numbers/);
      return;
    }
    const broken = violations.filter((name) => !WARNINGS[name]).map((name) => name.toUpperCase().replaceAll('-', '_'));
    if (broken.length > 0) {
      expect(() => decodeBundle(bytes)).toThrow(expect.objectContaining({ code: expect.toBeOneOf(broken) }));
      return;
    }
    const { head, payload } = decodeBundle(bytes);
    for (const field of ['source', 'destination', 'reportTo', 'creationTime', 'sequence', 'lifetime', 'flags']) {
      expect([field, head.primary[field]]).toEqual([field, vector[field]]);
    }
    expect([...head.blocks.map(({ type }) => type), 1]).toEqual(vector.blockTypes);
    expect(createHash('sha256').update(payload).digest('hex')).toBe(vector.payloadSha256);
    const warnings = warningsFor(head).join('; ');
    for (const [name, pattern] of Object.entries(WARNINGS))
      expect([name, pattern.test(warnings)]).toEqual([name, violations.includes(name)]);
    // From the fields alone, so that our encoder and CRCs are checked against theirs.
    const rebuilt = {
      ...head,
      primary: makePrimary(head.primary, wireEids(head.primary)),
      blocks: head.blocks.map(makeBlock),
    };
    expect(encodeBundle(rebuilt, payloadOf(payload)).toString('hex')).toBe(bytes.toString('hex'));
  });
});
