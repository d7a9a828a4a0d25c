import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteQueue, Reader, TruncatedError, Writer } from '../../src/base/bytes.js';

test('writes and reads each kind of field', () => {
  const data = new Writer()
    .u8(1)
    .le16(0x0302)
    .be16(0x0405)
    .be32(0xf6070809)
    .be64(2n ** 63n)
    .done();
  expect(data.toString('hex')).toBe('0102030405f60708098000000000000000');
  const reader = new Reader(data);
  const fields = [reader.u8(), reader.le16(), reader.be16(), reader.be32(), reader.be64()];
  expect(fields).toEqual([1, 0x0302, 0x0405, 0xf6070809, 2n ** 63n]);
  expect(() => reader.u8()).toThrow(TruncatedError);
});

test('a writer grows to hold what it is given', () => {
  const property = fc.property(fc.array(fc.uint8Array({ maxLength: 200, size: 'max' })), (pieces) => {
    const writer = new Writer();
    for (const piece of pieces) writer.bytes(piece);
    return writer.done().equals(Buffer.concat(pieces));
  });
  fc.assert(property, { seed: 1 });
});

test('a byte queue gives back its bytes in any other chunks', () => {
  const property = fc.property(fc.array(fc.uint8Array()), fc.array(fc.nat(20)), (chunks, lengths) => {
    const queue = new ByteQueue();
    for (const chunk of chunks) queue.push(Buffer.from(chunk));
    let rest = Buffer.concat(chunks);
    for (const length of lengths) {
      expect(queue.take(length)).toEqual(rest.subarray(0, length));
      rest = rest.subarray(length);
    }
    expect([queue.length, queue.take()]).toEqual([rest.length, rest]);
  });
  fc.assert(property, { seed: 1 });
});
