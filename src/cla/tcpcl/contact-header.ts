import { once } from 'node:events';
import type { Duplex } from 'node:stream';
import { Writer } from '../../base/bytes.js';
import { LinkError } from '../../base/errors.js';

/* RFC 9174, 4.2 and 4.3. */

export const VERSION = 4;

const MAGIC = Buffer.from('dtn!');
const CAN_TLS = 0x01;
const LENGTH = MAGIC.length + 2;

/** Leaves in the stream what follows the peer's header, which may belong to TLS. */
export async function exchangeHeaders(
  stream: Duplex,
  active: boolean,
  canTls: boolean,
  signal: AbortSignal,
): Promise<{ version: number; canTls: boolean }> {
  const ours = new Writer()
    .bytes(MAGIC)
    .u8(VERSION, canTls ? CAN_TLS : 0)
    .done();
  if (active) stream.write(ours);
  let theirs = Buffer.alloc(0);
  while (theirs.length < LENGTH) {
    const more: Buffer | null = stream.read();
    if (more) theirs = Buffer.concat([theirs, more]);
    else await once(stream, 'readable', { signal });
  }
  if (theirs.length > LENGTH) stream.unshift(theirs.subarray(LENGTH));
  if (!theirs.subarray(0, MAGIC.length).equals(MAGIC))
    throw new LinkError('NOT_TCPCL', 'the peer does not speak session mode; is it a raw peer on this PSM?');
  if (!active) stream.write(ours);
  return { version: theirs.readUInt8(MAGIC.length), canTls: (theirs.readUInt8(MAGIC.length + 1) & CAN_TLS) !== 0 };
}
