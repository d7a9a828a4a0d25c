import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { pipeline } from 'node:stream/promises';
import { BpbleError, codeOf } from '../base/errors.js';
import { printable } from '../base/log.js';
import type { Delivery } from '../node/delivery.js';
import { safeName } from './files.js';

/** Runs a shell command with the payload on its stdin. What the peer chose reaches it only through the environment. */
export async function execFor(
  command: string,
  { id, source, destination, priority, length, name, stream }: Delivery,
): Promise<void> {
  const facts = {
    ID: id,
    SOURCE: source,
    DESTINATION: destination,
    PRIORITY: priority,
    LENGTH: `${length}`,
    NAME: safeName(name ?? ''),
  };
  const env = {
    ...process.env,
    ...Object.fromEntries(Object.entries(facts).map(([key, value]) => [`BPBLE_${key}`, printable(value)])),
  };
  const child = spawn(command, { shell: true, env, stdio: ['pipe', 'inherit', 'inherit'] });
  const closed = once(child, 'close');
  const payload = async function* (): AsyncGenerator<Buffer> {
    try {
      yield* stream();
    } catch (error) {
      // An end of file would pass half a payload off as the whole.
      if (error instanceof BpbleError) child.kill('SIGKILL');
      throw error;
    }
  };
  const [fed, ended] = await Promise.allSettled([pipeline(payload, child.stdin), closed]);
  if (ended.status === 'rejected') throw ended.reason;
  // A command need not read its input.
  if (fed.status === 'rejected' && !['EPIPE', 'ERR_STREAM_PREMATURE_CLOSE'].includes(codeOf(fed.reason) ?? ''))
    throw fed.reason;
  const [code, signal] = ended.value;
  if (code !== 0)
    throw new BpbleError(
      'EXEC_FAILED',
      `the command ended with ${signal ?? `exit code ${code}`}; bundle ${id} stays in the store`,
    );
}
